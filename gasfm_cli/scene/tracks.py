"""Tracks and Poses: the frozen arrays that every part passes on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.scene.findings import Finding
from gasfm_cli.scene.survey import Control, WorldFrame


@dataclass(frozen=True)
class Camera:
    """Intrinsics in one of COLMAP's camera models."""

    camera_id: int
    model: str
    width: int
    height: int
    params: tuple[float, ...]
    known: bool = True  # False where the focal length is only a guess
    has_focal_prior: bool = False  # the guess is an informed one, as from EXIF
    model_is_named: bool = False  # by the user, so that no evidence may change the model or the sharing


@dataclass(frozen=True, eq=False)
class Pairs:
    """The matches between pairs of views that tracks were joined from, the strongest pair first."""

    views: np.ndarray  # (num_pairs, 2)
    matches: tuple[np.ndarray, ...]  # per pair (num_matches, 2), indices into the two views' keypoints
    fundamental: np.ndarray  # (num_pairs, 3, 3) with second^T F first = 0; NaN where there is none, or for a plane
    verified: bool = True

    @property
    def strength(self) -> np.ndarray:  # (num_pairs,)
        return np.array([len(matches) for matches in self.matches], np.int64)

    def select(self, keep: np.ndarray) -> Pairs:
        matches = tuple(self.matches[k] for k in np.flatnonzero(keep).tolist())
        return replace(self, views=self.views[keep], matches=matches, fundamental=self.fundamental[keep])

    def reversed(self) -> Pairs:
        """With the two views of each pair swapped."""
        matches = tuple(own[:, ::-1] for own in self.matches)
        return replace(self, views=self.views[:, ::-1], matches=matches, fundamental=self.fundamental.swapaxes(1, 2))

    def renumbered(self, new_idx: np.ndarray) -> Pairs:
        """With the views' new indices, and without those whose index is -1."""
        views = new_idx[self.views]
        return replace(self, views=views).select((views >= 0).all(axis=1))


@dataclass(frozen=True, eq=False)
class Rig:
    rig_id: int
    ref_camera_id: int
    others: dict[int, np.ndarray | None]  # by camera id, sensor_from_rig (3, 4) where it is known


@dataclass(frozen=True, eq=False)
class Frames:
    """Which images were taken together, as in COLMAP."""

    rigs: dict[int, Rig]  # by id
    frame_ids: np.ndarray  # (num_views,)
    rig_ids: np.ndarray  # (num_views,)

    @property
    def has_several_cameras(self) -> bool:
        return any(self.rigs[rig_id].others for rig_id in np.unique(self.rig_ids).tolist())

    def __getitem__(self, views: np.ndarray) -> Frames:
        return Frames(self.rigs, self.frame_ids[views], self.rig_ids[views])


@dataclass(frozen=True, eq=False)
class Priors:
    """Where the images were taken. What is unknown is NaN."""

    position: np.ndarray  # (num_views, 3) latitude, longitude and height if `is_geodetic`, else metres with z up
    sigma: np.ndarray  # (num_views, 3) in metres
    gravity: np.ndarray  # (num_views, 3) in the camera's frame
    is_geodetic: bool
    origin: tuple[float, float, float] | None = None  # latitude, longitude and height, of metres that were geodetic
    frame: WorldFrame | None = None  # that `position` is in, where that is known

    def __getitem__(self, views: np.ndarray) -> Priors:
        return replace(self, position=self.position[views], sigma=self.sigma[views], gravity=self.gravity[views])


@dataclass(frozen=True, eq=False)
class Tracks:
    """2D point tracks, ordered by track and then by view; a track appears at most once in a view."""

    view: np.ndarray  # (num_obs,) view indices from 0
    track: np.ndarray  # (num_obs,) track indices from 0
    xy: np.ndarray  # (num_obs, 2) pixels
    num_tracks: int
    cameras: tuple[Camera, ...]
    camera_idx: np.ndarray  # (num_views,) index into `cameras`
    image_ids: np.ndarray  # (num_views,)
    names: tuple[str, ...]  # (num_views,)
    keypoints: tuple[np.ndarray, ...] | None = None  # per view (num_keypoints, 2), tracked or not
    keypoint_idx: np.ndarray | None = None  # (num_obs,) index into the view's `keypoints`
    notes: tuple[str, ...] = ()  # the messages of `findings`, and whatever a caller adds
    pairs: Pairs | None = None  # of a database
    frames: Frames | None = None
    priors: Priors | None = None
    findings: tuple[Finding, ...] = ()  # what the reader dropped, changed or assumed
    control: Control | None = None

    def __post_init__(self) -> None:
        messages = (finding.message for finding in self.findings)
        object.__setattr__(self, "notes", tuple(dict.fromkeys((*self.notes, *messages))))

    @property
    def num_views(self) -> int:
        return len(self.image_ids)

    @property
    def num_obs(self) -> int:
        return len(self.view)

    @property
    def is_verified(self) -> bool:
        """Whether the tracks are joined from matches that passed two-view geometry."""
        return self.pairs is not None and self.pairs.verified

    def select(self, keep: np.ndarray) -> Tracks:
        """Only the observations in the mask `keep`. Views and tracks keep their indices."""
        if keep.all():
            return self
        keypoint_idx = None if self.keypoint_idx is None else self.keypoint_idx[keep]
        return replace(self, view=self.view[keep], track=self.track[keep], xy=self.xy[keep], keypoint_idx=keypoint_idx)

    def all_keypoints(self) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """`keypoints` and `keypoint_idx`. Where the input has none, a view's keypoints are its observations."""
        if self.keypoints is not None and self.keypoint_idx is not None:
            return self.keypoints, self.keypoint_idx
        order = np.argsort(self.view.astype(np.min_scalar_type(self.num_views)), kind="stable")
        counts = np.bincount(self.view, minlength=self.num_views)
        keypoint_idx = np.empty(self.num_obs, np.int64)
        keypoint_idx[order] = np.arange(self.num_obs) - np.repeat(np.cumsum(counts) - counts, counts)
        return tuple(np.split(self.xy.take(order, axis=0), np.cumsum(counts)[:-1])), keypoint_idx

    def usable_frames(self) -> Frames | None:
        """None unless each view's camera is in its rig alone, and once in its frame; a zoom's cameras are not."""
        if self.frames is None:
            return None
        owners = [
            (camera_id, rig.rig_id)
            for rig in self.frames.rigs.values()
            for camera_id in (rig.ref_camera_id, *rig.others)
        ]
        camera_ids, rig_of = [self.cameras[i].camera_id for i in self.camera_idx.tolist()], dict(owners)
        in_their_rigs = [rig_of.get(camera_id) for camera_id in camera_ids] == self.frames.rig_ids.tolist()
        are_distinct = len(set(zip(camera_ids, self.frames.frame_ids.tolist(), strict=True))) == self.num_views
        return self.frames if in_their_rigs and are_distinct and len(rig_of) == len(owners) else None

    def of_views(self, views: np.ndarray) -> Tracks:
        """The rising `views` alone, numbered from 0, with the tracks that two of them see, which keep their indices."""
        new_idx = np.full(self.num_views, -1)
        new_idx[views] = np.arange(len(views))
        inside = new_idx[self.view] >= 0
        part = self.select(inside & (np.bincount(self.track[inside], minlength=self.num_tracks) >= 2)[self.track])
        used, camera_idx = np.unique(self.camera_idx[views], return_inverse=True)
        return replace(
            part,
            view=new_idx[part.view],
            cameras=tuple(self.cameras[i] for i in used),
            camera_idx=camera_idx,
            image_ids=self.image_ids[views],
            names=tuple(self.names[i] for i in views),
            keypoints=None if self.keypoints is None else tuple(self.keypoints[i] for i in views),
            pairs=None if self.pairs is None else self.pairs.renumbered(new_idx),
            frames=None if self.frames is None else self.frames[views],
            priors=None if self.priors is None else self.priors[views],
        )


@dataclass(frozen=True, eq=False)
class Poses:
    """Camera poses. A world point X lies at R (X - c) in the camera's frame."""

    rotations: np.ndarray  # (num_views, 3, 3)
    centres: np.ndarray  # (num_views, 3), NaN where a view has no pose

    @classmethod
    def unknown(cls, num_views: int) -> Poses:
        return cls(np.tile(np.eye(3), (num_views, 1, 1)), np.full((num_views, 3), np.nan))

    @classmethod
    def from_matrices(cls, cam_from_world: np.ndarray) -> Poses:
        rotations = np.ascontiguousarray(cam_from_world[:, :, :3], dtype=np.float64)
        return cls(rotations, -np.einsum("vab,va->vb", rotations, cam_from_world[:, :, 3]))

    @property
    def registered(self) -> np.ndarray:  # (num_views,) bool
        return np.isfinite(self.centres).all(axis=1)

    @property
    def cam_from_world(self) -> np.ndarray:  # (num_views, 3, 4)
        return np.concatenate([self.rotations, -self.rotations @ self.centres[:, :, None]], axis=2)

    def __getitem__(self, views: np.ndarray) -> Poses:
        return Poses(self.rotations[views], self.centres[views])

    def only(self, keep: np.ndarray) -> Poses:
        """A copy in which the views outside the mask `keep` have no pose."""
        return Poses(self.rotations.copy(), np.where(keep[:, None], self.centres, np.nan))


@dataclass(frozen=True, eq=False)
class Reference:
    """Poses that an input carries. They serve `evaluate` and supervised training, never `reconstruct`."""

    poses: Poses
    image_ids: np.ndarray  # (num_views,)
    names: tuple[str, ...]  # (num_views,)


def placeholder_name(view_idx: int) -> str:
    """The name of a view whose input has none."""
    return f"view-{view_idx + 1:05d}"
