"""Tie the views of each frame to one pose, unless the tracks contradict the rig."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations, RigLayout
from gasfm_cli.geometry.camera.projection import CX, CY
from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.scene import Poses, Tracks
from gasfm_cli.sfm.initialize.search import Found
from gasfm_cli.sfm.initialize.windows.solve import mean_error_px
from gasfm_cli.sfm.register.repair import Checked, adjust
from gasfm_cli.sfm.rigs.hand_eye import join_sensor

MAX_ERROR_GROWTH, NOISE_FLOOR_PX = 1.35, 0.05  # of the mean error, when the views are tied
EXACT_GROWTH = 1.03  # up to here the rig is as good as the tracks, and may help to calibrate
MIN_SHARED_FRAMES = 3  # to join a sensor that shares no tracks with the others
CONTRADICTED = (
    "The rig contradicts the tracks: with it, the mean error grows from {free:.2f} to {tied:.2f} px. "
    "So each image has a pose of its own, and the rig gives no scale. Check sensor_from_rig, "
    "and that a frame's images were taken at once."
)
UNCONNECTED = "No frame has poses for two of a rig's cameras, so the rig was not used."


@dataclass(frozen=True, eq=False)
class Rigged:
    tracks: Tracks  # without frames, if the rig was not used
    found: Found
    has_scale: bool = False  # from a known baseline
    warnings: tuple[str, ...] = ()


def mounts_of(tracks: Tracks) -> RigLayout | None:
    """With NaN for an unknown sensor_from_rig. None unless some rig has several cameras. A sensor is a camera."""
    frames = tracks.usable_frames()
    if frames is None or not frames.has_several_cameras:
        return None
    poses = {}
    for rig in frames.rigs.values():
        poses[rig.ref_camera_id] = np.eye(3, 4)
        poses |= {
            camera_id: np.full((3, 4), np.nan) if pose is None else pose for camera_id, pose in rig.others.items()
        }
    sensor_from_rig = np.array([poses[camera.camera_id] for camera in tracks.cameras])
    frame = np.unique(frames.frame_ids, return_inverse=True)[1]
    return RigLayout(frame, tracks.camera_idx, sensor_from_rig, np.isnan(sensor_from_rig[:, 0, 0]))


def _frame_poses(rig_layout: RigLayout, poses: Poses, support: np.ndarray) -> np.ndarray:
    """rig_from_world (num_frames, 3, 4), from each frame's best supported view; NaN where it has none."""
    each = compose(invert(rig_layout.sensor_from_rig)[rig_layout.sensor], poses.cam_from_world)
    order = np.argsort(support)
    order = order[np.isfinite(each[order, 0, 3])]
    frames = np.full((rig_layout.frame.max() + 1, 3, 4), np.nan)
    frames[rig_layout.frame[order]] = each[order]
    return frames


def _scale(rig_layout: RigLayout, poses: Poses) -> float | None:
    """The factor that gives the known baselines their length."""
    offsets = invert(rig_layout.sensor_from_rig)[rig_layout.sensor, :, 3]
    views = np.flatnonzero(poses.registered & np.isfinite(offsets[:, 0]))
    views = views[np.argsort(rig_layout.frame[views], kind="stable")]
    a, b = views[:-1], views[1:]
    known, own = (np.linalg.norm(places[a] - places[b], axis=1) for places in (offsets, poses.centres))
    usable = (rig_layout.frame[a] == rig_layout.frame[b]) & (known > 0) & (own > 0)
    return float(np.median(known[usable] / own[usable])) if usable.any() else None


def _with_estimated_sensors(rig_layout: RigLayout, poses: Poses, support: np.ndarray) -> RigLayout:
    """Each unknown sensor_from_rig as the median over the frames that have a pose without it."""
    for _ in range(rig_layout.is_free.sum()):
        relative = compose(poses.cam_from_world, invert(_frame_poses(rig_layout, poses, support))[rig_layout.frame])
        estimated = rig_layout.sensor_from_rig.copy()
        for sensor in np.flatnonzero(np.isnan(estimated[:, 0, 0])).tolist():
            own = relative[(rig_layout.sensor == sensor) & np.isfinite(relative[:, 0, 3])]
            if len(own):
                middle = np.median(own, axis=0)
                estimated[sensor] = np.column_stack([so3.nearest(middle[:, :3]), middle[:, 3]])
        rig_layout = replace(rig_layout, sensor_from_rig=estimated)
    return rig_layout


def _with_separate_sensors(
    tracks: Tracks, rig_layout: RigLayout, checked: Checked, find: Callable[[Tracks], tuple[Tracks, Found]]
) -> Checked:
    """Solve apart the cameras that share no tracks with the model, and join them to it through their frames."""
    tried = np.zeros(len(rig_layout.is_free), bool)
    while True:
        posed, intrinsics = checked.poses.registered, checked.rays.intrinsics
        tried[rig_layout.sensor[posed]] = True
        if tried.all():
            return checked
        other = find(tracks.select(checked.rays.shared(~tried[rig_layout.sensor][tracks.view])))[1].checked
        joined = join_sensor(rig_layout, checked.poses, other.poses, MIN_SHARED_FRAMES)
        if joined is None:
            return checked
        theirs = np.isin(np.arange(len(intrinsics.kind)), intrinsics.of_view[other.poses.registered])[:, None]
        merged = {
            name: np.where(theirs, getattr(other.rays.intrinsics, name), getattr(intrinsics, name))
            for name in ("terms", "prior_mean", "prior_sigma")
        }
        origins = np.where(other.poses.registered, other.origins, checked.origins)
        checked = replace(
            checked, rays=checked.rays.with_intrinsics(replace(intrinsics, **merged)), poses=joined, origins=origins
        )


def _held(intrinsics: Intrinsics) -> Intrinsics:
    """With all but the principal points kept as they are, so that the small errors of a rig cannot leak into them."""
    held = intrinsics.prior_sigma > 0
    held[:, [CX, CY]] = False
    return replace(
        intrinsics,
        prior_mean=np.where(held, intrinsics.terms, intrinsics.prior_mean),
        prior_sigma=np.where(held, 1e-6, intrinsics.prior_sigma),
    )


def tie_rigs(
    tracks: Tracks,
    found: Found,
    find: Callable[[Tracks], tuple[Tracks, Found]],
    calibrate: Callable[[Checked], Intrinsics],
    max_error_px: float,
) -> Rigged:
    rig_layout = mounts_of(tracks)
    if rig_layout is None:
        return Rigged(tracks, found)
    loose = _with_separate_sensors(tracks, rig_layout, found.checked, find)
    rays, before = loose.rays, triangulate(loose.rays, loose.poses, max_error_px)
    scale, support = _scale(rig_layout, loose.poses), rays.per_view(before.inliers)
    scaled = Poses(loose.poses.rotations, loose.poses.centres * (scale or 1.0))
    rig_layout = _with_estimated_sensors(rig_layout, scaled, support)
    if np.isnan(rig_layout.sensor_from_rig).any():
        return Rigged(replace(tracks, frames=None), found, warnings=(UNCONNECTED,))
    cameras = compose(
        rig_layout.sensor_from_rig[rig_layout.sensor], _frame_poses(rig_layout, scaled, support)[rig_layout.frame]
    )
    was_posed = loose.poses.registered

    def error_px(rays: Observations, poses: Poses) -> float:
        return mean_error_px(triangulate(rays.select(was_posed[rays.view]), poses, max_error_px), max_error_px)

    def tied(intrinsics: Intrinsics) -> tuple[Observations, Poses]:
        rays, poses = (
            loose.rays.with_intrinsics(replace(intrinsics, rig_layout=rig_layout)),
            Poses.from_matrices(cameras),
        )
        for tolerance in (4, 1):  # a guessed lens may have to move far to suit the rig
            rays, poses = adjust(rays, poses, tolerance * max_error_px)
        return rays, poses

    rays, poses = tied(loose.rays.intrinsics)
    free_px, tied_px = error_px(loose.rays, loose.poses), error_px(rays, poses)
    if tied_px > MAX_ERROR_GROWTH * free_px + NOISE_FLOOR_PX:
        return Rigged(replace(tracks, frames=None), found, warnings=(CONTRADICTED.format(free=free_px, tied=tied_px),))
    if tied_px > EXACT_GROWTH * free_px and rays.intrinsics.any_free:
        rays, poses = tied(_held(calibrate(loose)))
    verdict = replace(
        loose.verdict, trusted=poses.registered, reasons=np.where(poses.registered, "", loose.verdict.reasons)
    )
    checked = Checked(
        rays, poses, triangulate(rays, poses, max_error_px), verdict, np.where(was_posed, loose.origins, "rig")
    )
    return Rigged(tracks, replace(found, checked=checked), has_scale=scale is not None)


def with_sensor_poses(tracks: Tracks, rig_layout: RigLayout | None) -> Tracks:
    """With the estimated sensor_from_rig in the rigs."""
    if rig_layout is None or tracks.frames is None:
        return tracks
    poses = {camera.camera_id: pose for camera, pose in zip(tracks.cameras, rig_layout.sensor_from_rig, strict=True)}
    rigs = {
        rig_id: replace(rig, others={camera_id: poses.get(camera_id, pose) for camera_id, pose in rig.others.items()})
        for rig_id, rig in tracks.frames.rigs.items()
    }
    return replace(tracks, frames=replace(tracks.frames, rigs=rigs))
