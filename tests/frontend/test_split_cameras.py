"""COLMAP goes on from a model whose images got a camera each, with the database that gasfm wrote."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.sfm.colmap.reconstruction import build_model
from tests.scenes import PINHOLE, arc, cloud, observe, write_database


@pytest.mark.parametrize("camera", [PINHOLE, replace(PINHOLE, model="RADIAL", params=(1000, 600, 450, 0, 0))])
def test_triangulator_takes_the_split_model(tmp_path, camera):
    poses, points = arc(4), cloud(60)
    tracks = observe(poses, points)
    path = write_database(tmp_path / "database.db", tracks)
    points = np.column_stack([points, np.ones(len(points))])
    seen = np.ones(tracks.num_obs, bool)
    shared = build_model(tracks, poses, points, seen)
    with pycolmap.Database.open(path) as database:
        database.write_rig(shared.rig(1), use_rig_id=True)
        for frame in shared.frames.values():
            database.write_frame(frame, use_frame_id=True)
    cameras = tuple(replace(camera, camera_id=camera_id) for camera_id in range(2, 6))
    split = build_model(replace(tracks, cameras=cameras, camera_idx=np.arange(4)), poses, points, seen)

    with closing(MatchDatabase(path)) as database:
        database.split_cameras(split)
    assert pycolmap.triangulate_points(split, path, tmp_path, tmp_path).num_points3D() == len(points)
