"""Generated scenes with known answers, and ways to score and save them."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Camera, Poses, Reference
from gasfm_cli.sfm.colmap.reconstruction import build_model
from gasfm_cli.training.generator import SceneOptions, generate_scene, look_along

ROOT = Path(__file__).parents[1]
PINHOLE = Camera(1, "PINHOLE", 1200, 900, (1000.0, 1000.0, 600.0, 450.0))


@cache
def generated(kind="orbit", num_views=12, seed=0, noise_px=0.3, outlier_rate=0.0):
    return generate_scene(np.random.default_rng(seed), SceneOptions(kind, num_views, 200, noise_px, outlier_rate))


def arc(num_views, degrees=60, radius=5.0):
    """Cameras on an arc, looking at the origin."""
    angle = np.radians(np.linspace(0, degrees, num_views))
    centres = radius * np.stack([np.cos(angle), np.sin(angle), 0.3 + 0.15 * np.sin(7 * angle)], axis=1)
    wobble = np.random.default_rng(1).normal(0, 0.04 * min(radius, 20), centres.shape)
    return Poses(look_along(wobble - centres, np.array([0, 0, 1.0]), np.zeros(num_views)), centres)


def cloud(count=250, seed=0, size=(1.3, 1.3, 1.3)):
    return np.random.default_rng(seed).uniform(-1, 1, (count, 3)) * size


def observe(poses, points, camera=PINHOLE, noise_px=0.3, visible=None):
    """Tracks of `points`; `visible` is a mask (num_views, num_points)."""
    local = np.einsum("vab,vnb->vna", poses.rotations, points[None] - poses.centres[:, None])
    xy = to_colmap(camera).img_from_cam(local.reshape(-1, 3)).reshape(len(local), -1, 2)
    inside = (xy > 0).all(2) & (xy < (camera.width, camera.height)).all(2)
    view, track = np.nonzero(inside if visible is None else inside & visible)
    xy = xy[view, track] + np.random.default_rng(2).normal(0, noise_px, (len(view), 2))
    return replace(assemble(Path("test"), view, track, xy, len(local), len(points)), cameras=(camera,))


def against(folder, tracks, poses):
    """The model in `folder` compared with the true poses of those of its views that it has."""
    model = read_reference(folder)
    has = np.isin(tracks.image_ids, model.image_ids)
    return compare(model, Reference(poses.only(has), tracks.image_ids, tracks.names))


def as_model(scene, poses=None):
    points = np.column_stack([scene.points, np.ones(len(scene.points))])
    return build_model(scene.tracks, poses or scene.poses, points, np.ones(scene.tracks.num_obs, bool))


def as_matrix(tracks):
    matrix = np.zeros((tracks.num_views, 2, tracks.num_tracks))
    matrix[tracks.view, :, tracks.track] = tracks.xy
    return matrix.reshape(-1, tracks.num_tracks)


def calibration(tracks):
    return to_colmap(tracks.cameras[0]).calibration_matrix()


def same_observations(a, b, atol=1e-9):
    return (
        np.array_equal(a.view, b.view)
        and np.array_equal(a.track, b.track)
        and np.allclose(a.xy, b.xy, rtol=0, atol=atol)
    )


def write_database(path, tracks, old_schema=False):
    """With an untracked keypoint in front of each image's, and every pair's shared tracks as verified matches."""
    keypoints, keypoint_idx = tracks.all_keypoints()
    with pycolmap.Database.open(path) as database, pycolmap.DatabaseTransaction(database):
        for camera in tracks.cameras:
            database.write_camera(to_colmap(camera), use_camera_id=True)
        for i, name in enumerate(tracks.names):
            camera_id, image_id = tracks.cameras[tracks.camera_idx[i]].camera_id, int(tracks.image_ids[i])
            database.write_image(pycolmap.Image(name=name, camera_id=camera_id, image_id=image_id), use_image_id=True)
            database.write_keypoints(image_id, np.vstack([[1, 1], keypoints[i]]).astype(np.float32))
        for a, b in combinations(range(tracks.num_views), 2):
            first, second = np.flatnonzero(tracks.view == a), np.flatnonzero(tracks.view == b)
            _, i, j = np.intersect1d(tracks.track[first], tracks.track[second], return_indices=True)
            matches = np.stack([keypoint_idx[first[i]], keypoint_idx[second[j]]], axis=1).astype(np.uint32) + 1
            geometry = pycolmap.TwoViewGeometry(
                config=pycolmap.TwoViewGeometryConfiguration.CALIBRATED, inlier_matches=matches
            )
            database.write_two_view_geometry(int(tracks.image_ids[a]), int(tracks.image_ids[b]), geometry)
    if old_schema:
        with closing(sqlite3.connect(path)) as database:
            database.execute("ALTER TABLE two_view_geometries RENAME TO inlier_matches")
    return path
