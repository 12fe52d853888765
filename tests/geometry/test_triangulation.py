import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate, triangulate_dlt
from gasfm_cli.geometry.unprojection import unproject
from tests.scenes import arc, cloud, observe


def test_triangulation_ignores_outliers_and_unposed_views():
    poses, points = arc(8), cloud(100)
    clean = unproject(observe(poses, points, noise_px=0))
    wrong = (clean.view == clean.track % 8) | (clean.view == 7)
    corrupted = Rays(
        clean.view,
        clean.track,
        np.where(wrong[:, None], np.roll(clean.rays, 40, axis=0), clean.rays),
        clean.focal_px,
        100,
    )
    structure = triangulate(corrupted, poses.only(np.arange(8) < 7), 1.0)
    np.testing.assert_allclose(structure.points[:, :3], points, atol=1e-6)
    np.testing.assert_array_equal(structure.inliers, ~wrong)
    exact = triangulate_dlt(clean, poses.cam_from_world)
    np.testing.assert_allclose(exact[:, :3] / exact[:, 3:], points, atol=1e-6)
