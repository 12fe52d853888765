"""Give images of another size a camera of their own.

A table of tracks need not say how large its images are, and then all get one camera. If some were turned upright or
reduced, their observations lie in another part of the plane than the others'.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.io.base.cameras import guessed_camera, size_around
from gasfm_cli.scene import NoModelError, Tracks
from gasfm_cli.sfm.calibration.cameras import MIN_VIEWS
from gasfm_cli.sfm.findings import TWO_IMAGE_SIZES
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.validate.checks import MAX_INFERRED_PAIR_DEG
from gasfm_cli.sfm.validate.findings import MIXED_IMAGE_SIZES, PATTERNED_VIEW
from gasfm_cli.sfm.validate.patterns import SQUARE, odd_sized_views

log = logging.getLogger(__name__)

MIN_GAP = 1.5  # between two groups of views, in standard deviations within the groups
MIN_RATIO = 1.05  # between their sizes, or their shapes
MIN_TURNED_RATIO = 1.25  # between the extents of two groups, for one to be plainly turned
MAX_SWAP_MISS = 0.25  # of that difference, which may remain once the axes are swapped


def _may_split(tracks: Tracks) -> bool:
    """A database knows its images' sizes, and COLMAP needs a model of it to have the same cameras."""
    camera = tracks.cameras[tracks.camera_idx[0]]
    is_guessed = not (camera.known or camera.has_focal_prior or camera.model_is_named)
    return is_guessed and np.ptp(tracks.camera_idx) == 0 and tracks.pairs is None and tracks.usable_frames() is None


def _above_gap(values: np.ndarray) -> np.ndarray:
    """A mask of the upper one of two distinct groups of `values`, or of none."""
    ordered = np.sort(values)
    scatter = [cut * ordered[:cut].var() + (len(values) - cut) * ordered[cut:].var() for cut in range(1, len(values))]
    cut = int(np.argmin(scatter)) + 1
    is_distinct = ordered[cut] - ordered[cut - 1] > MIN_GAP * np.sqrt(scatter[cut - 1] / len(values))
    is_large = ordered[cut:].mean() - ordered[:cut].mean() > np.log(MIN_RATIO)
    return (values >= ordered[cut]) & is_distinct & is_large


def _log_extents(rays: Observations) -> np.ndarray:
    """(num_views, 2) how far across and down each view's observations lie."""
    views = [rays.xy[rays.obs_of(view)] for view in range(rays.num_views)]
    extents = [xy.max(axis=0) + np.median(xy, axis=0) if len(xy) else rays.xy.max(axis=0) for xy in views]
    return np.log(np.maximum(extents, 1))


def _plainly_turned(rays: Observations, extents: np.ndarray) -> np.ndarray:
    """A mask of one of two groups of which one lies as far down as the other does across; or of none.

    A long lens hides such a mix, since a turn of the camera then stands in for another principal point.
    """
    is_wide = _above_gap(extents[:, 0] - extents[:, 1])
    if not is_wide.any():
        return is_wide
    wide, tall = extents[is_wide].mean(axis=0), extents[~is_wide].mean(axis=0)
    change = np.abs(wide - tall).max()
    is_swapped = np.abs(wide - tall[::-1]).min() < MAX_SWAP_MISS * change  # the other axis is also mirrored
    size = rays.intrinsics.size[rays.intrinsics.of_view[0]]
    is_square = size.max() < SQUARE * size.min()  # as a camera that was sized to hold both is
    return is_wide & is_swapped & is_square & (change > np.log(MIN_TURNED_RATIO))


def _groupings(rays: Observations, extents: np.ndarray, turned: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of views that may have another size: the surest first, and last by their shapes and their sizes alone."""
    yield turned
    yield odd_sized_views(rays)
    yield _above_gap(extents[:, 0] - extents[:, 1])
    yield _above_gap(extents.mean(axis=1))


def _smaller_side(group: np.ndarray) -> np.ndarray:
    return ~group if 2 * group.sum() > len(group) else group


def _with_two_cameras(tracks: Tracks, is_second: np.ndarray) -> Tracks:
    given = tracks.cameras[tracks.camera_idx[0]]
    camera_ids = (given.camera_id, max(camera.camera_id for camera in tracks.cameras) + 1)
    cameras = tuple(
        guessed_camera(camera_id, *size_around(tracks.xy[views[tracks.view]]), given.model)
        for camera_id, views in zip(camera_ids, (~is_second, is_second), strict=True)
    )
    return replace(tracks, cameras=cameras, camera_idx=is_second.astype(np.int64))


def _solved_apart(tracks: Tracks, is_second: np.ndarray, solve: Callable[[Tracks], Model]) -> Model:
    """Views that are too few to calibrate a camera are left out."""
    tracks = _with_two_cameras(tracks, is_second)
    if is_second.sum() >= MIN_VIEWS:
        return solve(tracks).with_findings(TWO_IMAGE_SIZES(tracks.image_ids[is_second]))
    model = solve(tracks.select(~is_second[tracks.view]))
    reasons = model.checks.reasons.copy()
    reasons[is_second] = PATTERNED_VIEW
    return replace(model, checks=replace(model.checks, reasons=reasons))


def solve_with_two_sizes(tracks: Tracks, first: Model, solve: Callable[[Tracks], Model]) -> Model:
    """`first` is the model of `tracks`. One with two cameras replaces it if that removes its doubts, or places more."""
    if tracks.num_views < 2 * MIN_VIEWS or not _may_split(tracks):
        return first
    extents = _log_extents(first.observations)
    turned = _plainly_turned(first.observations, extents)
    if turned.any() and not first.is_doubtful:
        first = first.with_findings(MIXED_IMAGE_SIZES(tracks.image_ids[_smaller_side(turned)]))
    if not first.is_doubtful and first.num_registered == tracks.num_views:
        return first
    is_mixed = any(finding.kind == MIXED_IMAGE_SIZES for finding in first.findings)
    tried: list[np.ndarray] = []
    for is_second in map(_smaller_side, _groupings(first.observations, extents, turned)):
        count = is_second.sum()
        if count < (1 if is_mixed else MIN_VIEWS) or any(len(set(is_second ^ earlier)) == 1 for earlier in tried):
            continue
        tried.append(is_second)
        log.info("%d images seem to have another size, so they are tried apart from the others' camera.", count)
        try:
            model = _solved_apart(tracks, is_second, solve)
        except NoModelError:
            continue
        needed = first.num_registered - count * (count < MIN_VIEWS) if first.is_doubtful else first.num_registered + 1
        is_precise = model.uncertainty is not None and model.uncertainty.pair_deg < MAX_INFERRED_PAIR_DEG
        if is_precise and not model.is_doubtful and model.num_registered >= needed:
            return model
        log.info("That is no better, so they keep the one camera.")
    return first
