import numpy as np

from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.geometry.view_graph.covisibility import components, window_obs
from tests.scenes import arc, cloud, observe


def test_window_keeps_the_few_tracks_that_link_two_groups():
    group = np.arange(400) % 2 == (np.arange(8) // 4)[:, None]
    group[:, :6] = np.isin(np.arange(8), (3, 4))[:, None]
    rays = unproject(observe(arc(8), cloud(400), visible=group))
    picked = set(rays.track[window_obs(rays, np.arange(8), 100, 0)])
    assert len(picked & set(range(6))) >= 5  # picking at random would give 1.5
    apart = rays.select(rays.track >= 6)
    assert [views.tolist() for views in components(apart.view, apart.track, 8)] == [[0, 1, 2, 3], [4, 5, 6, 7]]
