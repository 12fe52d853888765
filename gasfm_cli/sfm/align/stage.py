"""Move each observation to where the patch around its track's reference observation fits best.

Each photo is needed twice: to cut the references' patches, and to find those of the other views in it. As many as fit
in a fixed amount of memory are kept in between, and the rest are read again.
The model predicts only a patch's shape, never its place, so an aligned observation can still contradict the model.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene.pyramid import NUM_LEVELS, Level, Pyramids
from gasfm_cli.sfm.align.patches import TEMPLATE_SIDE, align_patches, cut_templates
from gasfm_cli.sfm.align.photos import Photos
from gasfm_cli.sfm.align.warps import choose_references, predict_axes
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.model import Model

log = logging.getLogger(__name__)

SPACING = 0.75  # of a patch's samples, in pixels of its level. A larger patch is less often flat
MIN_CORRELATION = 0.6
MAX_SHIFT = 3.0  # from the keypoint, in pixels of the level
SURE_SLACK = 1.0  # in pixels of the finest level. With more, the larger patch of the next level is tried too


def _warps(level: Level, xy: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(num_obs, 2, 3) in the level's pixels. `axes` (num_obs, 2, 2) are in the photo's pixels per sample."""
    return np.concatenate([xy[:, :, None], axes], axis=2) * level.scale[:, None]


class _Aligner:
    """Threads may work on different views at once."""

    def __init__(self, model: Model, pyramids: Pyramids) -> None:
        rays = model.observations
        self.model = model
        self.photos = Photos(pyramids, model.tracks.image_ids)
        obs = np.flatnonzero(rays.shared(model.structure.inliers))
        self.reference = np.full(rays.num_obs, -1)  # of each observation that is aligned or is a reference itself
        self.reference[obs] = choose_references(model, obs)
        self.is_reference = self.reference == np.arange(rays.num_obs)
        self.is_wanted = (self.reference >= 0) & ~self.is_reference & ~model.is_fixed[rays.view]
        self.templates = np.zeros((NUM_LEVELS, rays.num_tracks, TEMPLATE_SIDE**2), np.uint8)
        self.spacing_px = np.full((NUM_LEVELS, rays.num_views), np.nan)  # of the templates cut from each view
        self.xy = model.tracks.xy.copy()
        self.is_aligned = np.zeros(rays.num_obs, bool)

    def cut(self, view_idx: int) -> None:
        rays = self.model.observations
        obs = rays.obs_of(view_idx)
        obs = obs[self.is_reference[obs]]
        if not len(obs):
            return
        for number, level in enumerate(self.photos.read(view_idx)):
            self.spacing_px[number, view_idx] = SPACING / level.scale[0]
            axes = np.tile(self.spacing_px[number, view_idx] * np.eye(2), (len(obs), 1, 1))
            self.templates[number, rays.track[obs]] = cut_templates(level.grey, _warps(level, self.xy[obs], axes))

    def align(self, view_idx: int) -> None:
        rays = self.model.observations
        obs = rays.obs_of(view_idx)
        obs = obs[self.is_wanted[obs]]
        if not len(obs):
            return
        axes = predict_axes(self.model, obs, self.reference[obs])
        least_slack = np.full(len(obs), np.inf)
        for number, level in enumerate(self.photos.read_again(view_idx)):
            unsure = np.flatnonzero(least_slack > SURE_SLACK)
            own = obs[unsure]
            spacing_px = self.spacing_px[number, rays.view[self.reference[own]]]
            warps = _warps(level, self.model.tracks.xy[own], axes[unsure] * spacing_px[:, None, None])
            found = align_patches(level.grey, self.templates[number, rays.track[own]], warps)
            slack = found.slack * SPACING * 2**number
            is_near = np.linalg.norm(found.xy - warps[:, :, 0], axis=1) < MAX_SHIFT
            is_better = is_near & (found.correlation > MIN_CORRELATION) & (slack < least_slack[unsure])
            least_slack[unsure[is_better]] = slack[is_better]
            self.xy[own[is_better]] = (found.xy[is_better] / level.scale).astype(np.float32)  # as a database holds it
        self.is_aligned[obs] = np.isfinite(least_slack)


def _with_observations_at(model: Model, xy: np.ndarray, max_error_px: float) -> Model:
    """With the keypoints moved likewise, and the points triangulated again."""
    keypoints, keypoint_idx = model.tracks.all_keypoints()
    moved = tuple(own.copy() for own in keypoints)
    for view_idx, own in enumerate(moved):
        obs = model.observations.obs_of(view_idx)
        own[keypoint_idx[obs]] = xy[obs]
    tracks = replace(model.tracks, xy=xy, keypoints=moved, keypoint_idx=keypoint_idx)
    model = replace(model, tracks=tracks, observations=model.calibration.measure(tracks, model.intrinsics))
    return model.with_poses(model.poses, max_error_px)


@stage("align")
def align_observations(model: Model, context: Context) -> Model:
    """The poses were fitted to the keypoints. So if the aligned observations fit them even better, they are kept."""
    if context.pyramids is None or not model.structure.inliers.any():
        return model
    aligner = _Aligner(model, context.pyramids)
    on_all_cores(aligner.cut, range(model.tracks.num_views))
    on_all_cores(aligner.align, range(model.tracks.num_views))
    if not aligner.is_aligned.any():
        log.info("No patch could be aligned, so the keypoints stay.")
        return model
    aligned = _with_observations_at(model, aligner.xy, context.max_error_px)
    before_px, after_px = (
        np.median(np.nan_to_num(own.structure.errors_px[aligner.is_aligned], nan=np.inf)) for own in (model, aligned)
    )
    log.info(
        "Aligned the patches of %d of %d observations. Their median error goes from %.3f to %.3f px, so %s.",
        aligner.is_aligned.sum(),
        aligner.is_wanted.sum(),
        before_px,
        after_px,
        "they are kept" if after_px < before_px else "the keypoints stay",
    )
    return aligned if after_px < before_px else model
