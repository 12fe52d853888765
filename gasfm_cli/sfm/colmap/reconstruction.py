"""Hand a solution to pycolmap, adjust it there, and read it back."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count, pairwise
from typing import cast

import numpy as np
import pycolmap

from gasfm_cli.geometry.rays import group_by
from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.runtime.compiled import num_threads
from gasfm_cli.scene import Camera, Frames, NoModelError, Poses, Tracks
from gasfm_cli.sfm.colmap.findings import ADJUSTMENT_FAILED

CG_ITERATIONS = 10
GREY = np.full(3, 160, np.uint8)  # of a point whose colour is unknown


@dataclass(frozen=True)
class CeresOptions:
    scale_px: float  # of the loss
    max_iterations: int
    tolerance: float = 1e-6  # stop when a step gains less than this share of the cost
    free_cameras: Collection[int] = ()  # ids of those whose focal length and distortion may change
    exact: bool = True  # else a few conjugate gradients per step, which spares Ceres its costly Schur ordering
    cauchy: bool = False  # else the loss is Huber's
    fixed_poses: bool = False


@contextmanager
def quiet_colmap() -> Iterator[None]:
    """COLMAP logs to stderr. What matters is checked and reported here instead."""
    level, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, 3
    try:
        yield
    finally:
        pycolmap.logging.minloglevel = level


def _sensor(camera_id: int) -> pycolmap.sensor_t:
    return pycolmap.sensor_t(pycolmap.SensorType.CAMERA, camera_id)


def _add_frames(model: pycolmap.Reconstruction, tracks: Tracks, frames: Frames, poses: Poses) -> None:
    """The rigs and frames of the posed views. A camera of those rigs that has no image here stays out."""
    posed, cameras = np.flatnonzero(poses.registered), {camera.camera_id: camera for camera in tracks.cameras}
    for own in (frames.rigs[rig_id] for rig_id in np.unique(frames.rig_ids[posed]).tolist()):
        rig = pycolmap.Rig(rig_id=own.rig_id)
        rig.add_ref_sensor(_sensor(own.ref_camera_id))
        for camera_id, pose in own.others.items():
            if camera_id in cameras:
                rig.add_sensor(_sensor(camera_id), None if pose is None else pycolmap.Rigid3d(pose))
        for sensor in rig.sensor_ids():
            stand_in = replace(tracks.cameras[0], camera_id=sensor.id)  # for a reference with no image here
            model.add_camera(to_colmap(cameras.get(sensor.id, stand_in)))
        model.add_rig(rig)
    order, matrices = posed[np.argsort(frames.frame_ids[posed], kind="stable")], poses.cam_from_world
    for views in np.split(order, np.flatnonzero(np.diff(frames.frame_ids[order])) + 1):
        frame = pycolmap.Frame(frame_id=int(frames.frame_ids[views[0]]), rig_id=int(frames.rig_ids[views[0]]))
        camera_ids = [tracks.cameras[tracks.camera_idx[i]].camera_id for i in views]
        for camera_id, image_id in zip(camera_ids, tracks.image_ids[views].tolist(), strict=True):
            frame.add_data_id(pycolmap.data_t(_sensor(camera_id), image_id))
        mount = frames.rigs[frame.rig_id].others.get(camera_ids[0])
        frame.rig_from_world = pycolmap.Rigid3d(
            matrices[views[0]] if mount is None else compose(invert(mount), matrices[views[0]])
        )
        model.add_frame(frame)


def build_model(tracks: Tracks, poses: Poses, points: np.ndarray, keep: np.ndarray) -> pycolmap.Reconstruction:
    """The posed views, with the observations in the mask `keep` and their homogeneous `points`.

    If `tracks` has frames of several images, the poses must be tied to them.
    """
    model, keypoints, frames = pycolmap.Reconstruction(), tracks.all_keypoints()[0], tracks.usable_frames()
    if frames is None:
        for camera_idx in np.unique(tracks.camera_idx[poses.registered]):
            model.add_camera_with_trivial_rig(to_colmap(tracks.cameras[camera_idx]))
    else:
        _add_frames(model, tracks, frames, poses)
    matrices = poses.cam_from_world
    for i in np.flatnonzero(poses.registered).tolist():
        camera_id = tracks.cameras[tracks.camera_idx[i]].camera_id
        image = pycolmap.Image(tracks.names[i], keypoints[i], camera_id, int(tracks.image_ids[i]))
        if frames is None:
            model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(matrices[i]))
        else:
            image.frame_id = int(frames.frame_ids[i])
            model.add_image(image)
    add_points(model, tracks, points, keep)
    return model


def add_points(model: pycolmap.Reconstruction, tracks: Tracks, points: np.ndarray, keep: np.ndarray) -> None:
    track, keypoint_idx = tracks.track[keep], tracks.all_keypoints()[1]
    starts = np.flatnonzero(np.diff(track, prepend=-1))
    image_ids, indices = tracks.image_ids[tracks.view[keep]].tolist(), keypoint_idx[keep].tolist()
    positions = points[track[starts], :3] / points[track[starts], 3:]
    # pycolmap has no call that takes arrays, and making its objects is slow. So one point is filled in, and copied.
    point = pycolmap.Point3D()
    point.color = GREY
    own_xyz, own_track = point.xyz, point.track
    add_element, add_point = own_track.add_element, model.add_point3D_with_id
    point_ids = count(max(model.point3D_ids(), default=0) + 1)
    for xyz, (first, end) in zip(positions, pairwise([*starts.tolist(), len(track)]), strict=True):
        own_xyz[:] = xyz
        own_track.elements = []
        for k in range(first, end):
            add_element(image_ids[k], indices[k])
        add_point(next(point_ids), point)


def adjust_model(model: pycolmap.Reconstruction, adjustment: CeresOptions, image_ids: list[int] | None = None) -> float:
    """Returns the share of the cost that it gained. With `image_ids`, what other images see too stays fixed."""
    options = pycolmap.BundleAdjustmentOptions(print_summary=False, refine_sensor_from_rig=False)
    options.refine_rig_from_world = not adjustment.fixed_poses
    options.ceres.loss_function_type = (
        pycolmap.LossFunctionType.CAUCHY if adjustment.cauchy else pycolmap.LossFunctionType.HUBER
    )
    options.ceres.loss_function_scale = adjustment.scale_px
    solver = options.ceres.solver_options
    solver.max_num_iterations, solver.function_tolerance = adjustment.max_iterations, adjustment.tolerance
    solver.num_threads = num_threads()
    if not adjustment.exact:
        options.ceres.auto_select_solver_type = False
        solver.linear_solver_type = type(solver.linear_solver_type).CGNR  # pycolmap does not export these enums
        solver.preconditioner_type = type(solver.preconditioner_type).JACOBI
        solver.max_linear_solver_iterations = CG_ITERATIONS
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in image_ids or sorted(model.reg_image_ids()):
        config.add_image(image_id)
    for camera_id in set(model.cameras) - set(adjustment.free_cameras):
        config.set_constant_cam_intrinsics(camera_id)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    summary = pycolmap.create_default_bundle_adjuster(options, config, model).solve()
    if not summary.is_solution_usable():
        raise NoModelError(ADJUSTMENT_FAILED())
    costs = cast(pycolmap.CeresBundleAdjustmentSummary, summary).ceres_summary
    return 1 - costs.final_cost / costs.initial_cost if costs.initial_cost > 0 else 0.0


def poses_in(model: pycolmap.Reconstruction, tracks: Tracks) -> Poses:
    posed, missing = set(model.reg_image_ids()), np.full((3, 4), np.nan)
    matrices = [model.image(i).cam_from_world().matrix() if i in posed else missing for i in tracks.image_ids.tolist()]
    return Poses.from_matrices(np.array(matrices))


def cameras_in(model: pycolmap.Reconstruction, tracks: Tracks) -> tuple[Camera, ...]:
    return tuple(
        replace(camera, params=tuple(model.camera(camera.camera_id).params.tolist()))
        if model.exists_camera(camera.camera_id)
        else camera
        for camera in tracks.cameras
    )


def restore_keypoints(model: pycolmap.Reconstruction, tracks: Tracks) -> None:
    """Put the keypoints where `tracks` has them, and store the points' errors against those."""
    keypoint_idx = tracks.all_keypoints()[1]
    start, order = group_by(tracks.view, tracks.num_views)
    for view_idx, image_id in enumerate(tracks.image_ids.tolist()):
        if model.exists_image(image_id):
            image = model.image(image_id)
            for obs in order[start[view_idx] : start[view_idx + 1]].tolist():
                image.point2D(int(keypoint_idx[obs])).xy = tracks.xy[obs]
    model.update_point_3d_errors()


def finish_model(
    model: pycolmap.Reconstruction, max_error_px: float, min_angle_deg: float, keep_frame: bool = False
) -> pycolmap.Sim3d:
    """Drop what does not fit, store the points' errors, and bring a model with no scale to one that viewers show.

    Returns the transform from the old frame to the new.
    """
    pycolmap.ObservationManager(model).filter_all_points3D(max_error_px, min_angle_deg)
    model.update_point_3d_errors()
    return pycolmap.Sim3d() if keep_frame else model.normalize()
