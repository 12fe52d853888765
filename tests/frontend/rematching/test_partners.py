"""The pairs that are matched again."""

from gasfm_cli.frontend.rematching.partners import MAX_PHOTOS, pairs_around


def test_a_photo_is_paired_with_its_links_their_neighbours_and_similar_photos():
    inliers = {(10, 50): 30, (10, 11): 500, (20, 21): 500}
    pairs = pairs_around([{50}], range(1, 51), {50: [30]}, inliers)
    assert pairs == {(10, 50), (11, 50), (30, 50), (48, 50), (49, 50)}


def test_the_pairs_of_a_hopeless_capture_do_not_grow_with_its_size():
    image_ids = range(1, 2001)
    ranking = {i: [(7 * i + k) % 2000 + 1 for k in range(100)] for i in image_ids}
    assert 0 < len(pairs_around([{i} for i in image_ids], image_ids, ranking, {})) <= 7 * MAX_PHOTOS
