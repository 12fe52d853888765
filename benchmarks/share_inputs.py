"""The inputs of `network_share.py`: scenes, captures and cases with reference poses, and with outliers if asked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.capture_score import Capture, is_capture, read_capture
from gasfm_cli import InputError, read_tracks
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.dataset import list_scenes
from gasfm_cli.io.trajectories.image_matching import match_images
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.options import Options
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.strategies.solve import solve_euclidean


@dataclass(frozen=True, eq=False)
class Input:
    tracks: Tracks
    capture: Capture  # its name and reference
    moved: np.ndarray  # (num_obs,) bool: the outliers that were put in

    @property
    def true_rotations(self) -> np.ndarray:
        """(num_views, 3, 3), NaN for a view that the reference lacks."""
        found = match_images(self.tracks, self.capture.reference)[0]
        return self.capture.reference.poses[found].only(found >= 0).rotations

    @cached_property
    def true_focal_px(self) -> np.ndarray:
        """(num_views,) The references have no intrinsics, so these are from a whole run. NaN outside its model."""
        with quiet_colmap():
            found = solve_euclidean(self.tracks, Options(), shipped_predictor(), Stages())[0][0].tracks
        focal_px = np.array([to_colmap(camera).mean_focal_length() for camera in found.cameras])[found.camera_idx]
        of_image = dict(zip(found.image_ids.tolist(), focal_px.tolist(), strict=True))
        return np.array([of_image.get(image_id, np.nan) for image_id in self.tracks.image_ids.tolist()])


def with_outliers(tracks: Tracks, rate: float) -> tuple[Tracks, np.ndarray]:
    """`rate` of the observations in tracks longer than two go anywhere among those of their view."""
    rng, xy = np.random.default_rng(0), tracks.xy.copy()
    moved = (rng.random(tracks.num_obs) < rate) & (np.bincount(tracks.track)[tracks.track] > 2)
    for view_idx in np.unique(tracks.view[moved]):
        own = tracks.view == view_idx
        xy[own & moved] = rng.uniform(xy[own].min(axis=0), xy[own].max(axis=0), ((own & moved).sum(), 2))
    return (replace(tracks, xy=xy, keypoints=None, keypoint_idx=None) if rate else tracks), moved


def read_inputs(folder: Path, only: list[str], outlier_rate: float) -> Iterator[Input]:
    """A case is a folder with `reference/` and a file named `input`. What gasfm refuses to read is passed over."""
    for entry in list_scenes(folder):
        if only and entry.name not in only:
            continue
        if is_capture(entry.path):
            capture = read_capture(entry.path)
        elif (reference := entry.reference()) is not None:
            source = next(entry.path.glob("input.*"), entry.path)
            capture = Capture(entry.name, source, reference, has_rotations=True, measured=False, slack=1.0)
        else:
            continue
        try:
            tracks, moved = with_outliers(read_tracks(capture.database), outlier_rate)
        except InputError:
            continue
        yield Input(tracks, capture, moved)
