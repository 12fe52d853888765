import numpy as np

from gasfm_cli.frontend.markers.matches import _unconfused

UNDER = np.repeat([-1, 3, 4], 20)  # 20 keypoints beside the markers, and 20 on each of two
RIGHT = np.column_stack([np.arange(60), np.arange(60)])
CONFUSED = np.column_stack([np.arange(20, 40), np.arange(40, 60)])


def test_a_match_between_different_markers_is_dropped():
    assert np.array_equal(_unconfused(np.vstack([RIGHT, CONFUSED[:6]]), UNDER, UNDER), RIGHT)


def test_a_pair_that_takes_one_marker_for_another_loses_all_its_matches():
    assert not len(_unconfused(np.vstack([RIGHT[:25], CONFUSED]), UNDER, UNDER))
