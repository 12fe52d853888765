"""What a model shows to be missing from the matches: views that it left out, and links that it lacks."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from gasfm_cli.photos.matching import Pair
from gasfm_cli.photos.pairs import pair_of
from gasfm_cli.reconstruction.part import Part
from gasfm_cli.reconstruction.report import Report

NUM_CLOSEST = 6  # the views that each should share tracks with
MIN_SHARED_TRACKS = 15
SAMPLED_POINTS = 30  # of a view, for its depth


def left_out_groups(report: Report) -> list[set[int]]:
    """The image ids of each further model, and of each view that is in none."""
    models = [{view.image_id for view in report.views if view.component == i} for i in range(1, len(report.components))]
    return models + [{view.image_id} for view in report.views if view.component is None]


def _depth(part: Part, view_idx: int) -> float:
    """The usual distance from a view to what it sees."""
    image = part.model.image(int(part.tracks.image_ids[view_idx]))
    seen = image.get_observation_point2D_idxs()
    points = [part.model.point3D(image.point2D(i).point3D_id).xyz for i in seen[:: len(seen) // SAMPLED_POINTS + 1]]
    return float(np.median(np.linalg.norm(points - image.projection_center(), axis=1))) if points else 0.0


def unlinked_neighbours(part: Part) -> set[Pair]:
    """Pairs that look at the same place from close by, yet share next to no tracks: a loop that was not closed."""
    tracks = part.tracks
    posed = set(part.model.reg_image_ids())
    views = np.flatnonzero([image_id in posed for image_id in tracks.image_ids.tolist()])
    images = [part.model.image(image_id) for image_id in tracks.image_ids[views].tolist()]
    centres = np.array([image.projection_center() for image in images])
    directions = np.array([image.viewing_direction() for image in images])
    depths = np.array([_depth(part, view_idx) for view_idx in views.tolist()])
    gazes = np.hstack([centres, centres + depths[:, None] * directions])  # (num_posed, 6) from where, and at what
    distances, closest = KDTree(gazes).query(gazes, min(NUM_CLOSEST + 1, len(views)))
    first, rank = np.nonzero(distances < depths[:, None])
    second = closest[first, rank]
    sees = csr_array(
        (np.ones(tracks.num_obs, np.int32), (tracks.view, tracks.track)), (tracks.num_views, tracks.num_tracks)
    )
    shared = sees[views[first]].multiply(sees[views[second]]).sum(axis=1)
    unlinked = (shared < MIN_SHARED_TRACKS) & (first != second)
    return {
        pair_of(images[i].image_id, images[j].image_id) for i, j in zip(first[unlinked], second[unlinked], strict=True)
    }
