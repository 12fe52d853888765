"""From the input's cameras to the solver's intrinsics with their priors, and back."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from gasfm_cli.geometry.camera.colmap_models import estimated_camera, kind_and_terms, terms_of_model, undistorted
from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.projection import SPHERE
from gasfm_cli.geometry.camera.terms import (
    COLMAP_MODELS,
    CX,
    CY,
    FOCAL,
    K1,
    K2,
    NUM_VIEW_TERMS,
    prior_sigmas,
)
from gasfm_cli.geometry.rays import group_by
from gasfm_cli.scene import Camera, Tracks
from gasfm_cli.sfm.calibration import hypotheses
from gasfm_cli.sfm.options import PrincipalPoint

MIN_VIEWS = 4  # of a camera, for any term beyond its focal length and first distortion
MAX_JUDGED = 32  # cameras whose focal length is judged, since each takes a solve of the normal equations
UNJUDGED_FOCAL_SIGMA = 0.2  # of log fx from EXIF, for the others: wide enough for a wrong one


def lens_priors(camera: Camera) -> tuple[hypotheses.Prior, ...]:
    """A focal length that comes with a distortion is from a calibration: EXIF has none."""
    if not camera.known and not camera.has_focal_prior:
        return (hypotheses.GUESSED_FOCAL,)
    if kind_and_terms(camera)[1][K1]:
        return hypotheses.CALIBRATED_FOCAL, hypotheses.CALIBRATED_DISTORTION
    return (hypotheses.EXIF_FOCAL,)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What may change about each camera. Guessed cameras that are alike and have one image each start as one."""

    cameras: tuple[Camera, ...]  # as the input has them; of pooled ones, the first
    is_free: np.ndarray  # (num_cameras,) bool
    is_pooled: np.ndarray  # (num_cameras,) bool: it stands for several of the input's cameras
    of_view: np.ndarray  # (num_views,) index into `cameras`
    principal_point: PrincipalPoint
    has_rig: bool  # of several cameras, which keep their ids, and so cannot be split for a zoom

    @classmethod
    def of(
        cls, tracks: Tracks, free_cameras: Collection[int] = (), principal_point: PrincipalPoint = "auto"
    ) -> Calibration:
        num_views = np.bincount(tracks.camera_idx, minlength=len(tracks.cameras))
        index: dict[Camera, int] = {}
        of_camera = np.empty(len(tracks.cameras), np.int64)
        for i, camera in enumerate(tracks.cameras):
            pools = camera.camera_id in free_cameras and num_views[i] == 1 and not camera.known
            of_camera[i] = index.setdefault(replace(camera, camera_id=-1) if pools else camera, len(index))
        cameras = tuple(tracks.cameras[i] for i in np.unique(of_camera, return_index=True)[1])
        is_free = np.array([camera.camera_id in free_cameras for camera in cameras])
        has_rig = (frames := tracks.usable_frames()) is not None and frames.has_several_cameras
        return cls(cameras, is_free, np.bincount(of_camera) > 1, of_camera[tracks.camera_idx], principal_point, has_rig)

    def name_of(self, idx: int) -> str:
        """For the log."""
        return f"Camera {self.cameras[idx].camera_id}" + (" and those like it" if self.is_pooled[idx] else "")

    def may_change_model(self, idx: int) -> bool:
        camera = self.cameras[idx]
        return bool(self.is_free[idx]) and not camera.known and not camera.model_is_named

    def may_gain_term(self, idx: int, term: int) -> bool:
        """Whether the camera may take a richer model, and one of its kind has the term."""
        is_fisheye = "FISHEYE" in self.cameras[idx].model
        richest = COLMAP_MODELS["OPENCV_FISHEYE" if is_fisheye else "OPENCV"]
        return self.may_change_model(idx) and term in richest

    def _frees_centre(self, idx: int, num_views: int) -> bool:
        may_be_off_centre = not self.cameras[idx].known and num_views >= MIN_VIEWS
        return self.principal_point == "free" or (self.principal_point == "auto" and may_be_off_centre)

    @cached_property
    def given_terms(self) -> np.ndarray:  # (num_cameras, NUM_TERMS)
        return np.array([kind_and_terms(camera)[1] for camera in self.cameras])

    @cached_property
    def priors(self) -> dict[int, tuple[hypotheses.Prior, ...]]:
        """Those that the tracks are to judge, by camera. That of the focal length comes first."""
        num_views = np.bincount(self.of_view, minlength=len(self.cameras))
        free = sorted(np.flatnonzero(self.is_free).tolist(), key=lambda idx: -num_views[idx])
        priors = {}
        for idx in (idx for rank, idx in enumerate(free) if rank < MAX_JUDGED or num_views[idx] >= MIN_VIEWS):
            own = lens_priors(self.cameras[idx])
            if self._frees_centre(idx, num_views[idx]):
                own += (hypotheses.FREE_CENTRE if self.principal_point == "free" else hypotheses.CENTRE,)
            priors[idx] = own
        return priors

    def first_intrinsics(self) -> Intrinsics:
        """The input's values, with the focal length, the principal point and the first term of distortion free."""
        kinds, terms = (np.array(values) for values in zip(*map(kind_and_terms, self.cameras), strict=True))
        size = np.array([(camera.width, camera.height) for camera in self.cameras], float)
        num_views = np.bincount(self.of_view, minlength=len(kinds))
        sigma, free_sigma = np.zeros_like(terms), prior_sigmas(size)
        for idx in np.flatnonzero(self.is_free).tolist():
            camera = self.cameras[idx]
            sigma[idx, FOCAL] = (
                UNJUDGED_FOCAL_SIGMA if camera.known or camera.has_focal_prior else free_sigma[idx, FOCAL]
            )
            if idx in self.priors:
                sigma[idx, FOCAL] = self.priors[idx][0].hypotheses[0].sigma
            if K1 in terms_of_model(camera):
                sigma[idx, K1] = free_sigma[idx, K1]
            if terms[idx, K2] and idx in self.priors:  # if it were fixed, its error would pass to the focal length
                sigma[idx, K2] = free_sigma[idx, K2]
            if self._frees_centre(idx, num_views[idx]):  # a loop closed around a wrong one is a minimum of its own
                sigma[idx, [CX, CY]] = free_sigma[idx, [CX, CY]]
        return Intrinsics(
            self.of_view,
            kinds,
            size,
            terms,
            prior_mean=terms.copy(),
            prior_sigma=sigma,
            offsets=np.zeros((len(self.of_view), NUM_VIEW_TERMS)),
            offset_sigma=np.zeros((len(kinds), NUM_VIEW_TERMS)),
        )

    def measure(self, tracks: Tracks, intrinsics: Intrinsics | None = None) -> Observations:
        """Pixels of a fixed camera that the formula does not hold are first undistorted."""
        intrinsics = intrinsics or self.first_intrinsics()
        xy = tracks.xy
        foreign = [
            idx
            for idx, camera in enumerate(self.cameras)
            if camera.model not in COLMAP_MODELS and intrinsics.kind[idx] != SPHERE and not self.is_free[idx]
        ]
        if foreign:
            xy = xy.copy()
            start, order = group_by(self.of_view[tracks.view], len(self.cameras))
        for idx in foreign:
            obs = order[start[idx] : start[idx + 1]]
            xy[obs] = undistorted(self.cameras[idx], xy[obs])
        return Observations.of(tracks.view, tracks.track, xy, tracks.num_tracks, intrinsics)

    def with_cameras(self, tracks: Tracks, intrinsics: Intrinsics) -> Tracks:
        """The tracks with the cameras that the intrinsics amount to. Each view of a zoom gets a new one."""
        zooms = (intrinsics.offset_sigma.any(axis=1) & ~self.is_pooled)[self.of_view]
        keys = np.where(zooms, len(tracks.cameras) + np.arange(tracks.num_views), tracks.camera_idx)
        _, first_views, camera_idx = np.unique(keys, return_index=True, return_inverse=True)
        taken = {camera.camera_id for camera in tracks.cameras}
        new_ids = (camera_id for camera_id in count(1) if camera_id not in taken)
        cameras = []
        for view_idx in first_views.tolist():
            camera = tracks.cameras[tracks.camera_idx[view_idx]]
            if self.is_free[self.of_view[view_idx]]:
                camera = estimated_camera(camera, intrinsics, view_idx)
            cameras.append(replace(camera, camera_id=next(new_ids)) if zooms[view_idx] else camera)
        return replace(tracks, cameras=tuple(cameras), camera_idx=camera_idx)


def foreign_cameras(tracks: Tracks, free_cameras: Collection[int]) -> set[int]:
    """The ids of the free cameras whose model the solver's formula does not hold."""
    return {c.camera_id for c in tracks.cameras if c.camera_id in free_cameras and c.model not in COLMAP_MODELS}
