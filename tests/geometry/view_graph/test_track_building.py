import numpy as np

from gasfm_cli.geometry.view_graph.track_building import join_matches


def test_contradicting_matches_split_at_the_last_link():
    view_of_keypoint = np.array([0, 0, 1, 2, 3, 3])
    track, refused = join_matches(np.array([[0, 2], [1, 4], [2, 3], [3, 4]]), view_of_keypoint, 4)
    assert refused == 1
    assert track[0] == track[2] == track[3] != track[1] == track[4]
    assert track[5] == -1
