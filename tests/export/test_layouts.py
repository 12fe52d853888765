"""Exported cameras follow the conventions of each trainer."""

import json

import numpy as np
import pycolmap
import pytest
from PIL import Image

from gasfm_cli import export_model
from tests.export.projects import POSES, project


@pytest.mark.parametrize("tags", [(1,) * 6, (1, 6) * 3])
def test_nerfstudio_cameras_see_the_points_where_the_colmap_model_does(tmp_path, tags):
    sources = project(tmp_path, tags=tags)
    export_model(*sources, tmp_path / "splat")
    export_model(*sources, tmp_path / "nerf", format="nerfstudio")
    splat = pycolmap.Reconstruction(tmp_path / "splat/sparse/0")
    transforms = json.loads((tmp_path / "nerf/transforms.json").read_text())
    cloud = pycolmap.Reconstruction()
    cloud.import_PLY(tmp_path / "nerf" / transforms["ply_file_path"])
    points = np.array([point.xyz for point in sorted(cloud.points3D.values(), key=lambda point: point.color[0])])
    assert (len(transforms["frames"]), "fl_x" in transforms) == (6, len(set(tags)) == 1)
    for frame in transforms["frames"]:
        own, world_from_cam = frame | transforms, np.array(frame["transform_matrix"])
        right, up, back = ((points - world_from_cam[:3, 3]) @ world_from_cam[:3, :3]).T
        xy = np.stack([own["cx"] + own["fl_x"] * right / -back, own["cy"] - own["fl_y"] * up / -back], axis=1)
        np.testing.assert_allclose(xy, [point.xy for point in splat.image(own["colmap_im_id"]).points2D], atol=0.01)
        assert Image.open(tmp_path / "nerf" / own["file_path"]).size == (own["w"], own["h"])
        assert world_from_cam[2, 3] == pytest.approx(POSES.centres[own["colmap_im_id"] - 1, 2], abs=0.15)  # z is up
