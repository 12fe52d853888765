"""The choice of pairs."""

import numpy as np
from PIL.ExifTags import GPS, Base

from gasfm_cli.frontend.images.catalog import read_catalog
from gasfm_cli.frontend.pairs import selection
from tests.photos import save


def test_pairs_follow_names_clocks_and_gps_and_grow_linearly(tmp_path):
    count, tiny = 90, np.zeros((8, 8), np.uint8)
    for i in range(count):
        taken = {Base.DateTimeOriginal: f"2024:01:01 10:{7 * i % count:02d}:00"}
        place = {GPS.GPSLatitude: (50.0, 0.0, 11 * i % count / 2), GPS.GPSLongitude: (8.0, 0.0, 0.0)}
        save(tiny, tmp_path / f"IMG_{i}.jpg", tags=taken, gps=place)
    photos = read_catalog(tmp_path, None, gps=True).photos
    chosen = selection.first_pairs(photos, {1: [30, 31, 32]}, num_similar=2)
    assert [photo.name for photo in photos[9:11]] == ["IMG_9.jpg", "IMG_10.jpg"]
    assert {(1, 2), (1, 14), (1, 42), (1, 30), (1, 31)} <= chosen  # 7 * 13 and 11 * 41 are 1 modulo 90
    assert (1, 32) not in chosen
    assert len(chosen) < 7 * count


def test_further_rounds_try_only_what_is_not_linked_yet():
    inliers = {(1, 2): 99, (2, 3): 99, (3, 4): 99, (1, 4): 0, (5, 6): 99}
    assert selection.shortcuts({1: [2, 3, 4, 5]}, inliers) == {(1, 5)}
    groups = selection.strong_groups(range(1, 8), inliers)
    assert groups == [{1, 2, 3, 4}, {5, 6}, {7}]
    assert selection.bridges(groups[1:], {5: [6, 3, 2], 7: [5, 1]}, inliers, count=1) == {(3, 5), (5, 7)}


def test_similar_photos_get_near_places_whatever_their_ids():
    path = np.random.default_rng(0).permutation(200).tolist()
    ranking = {own: [path[j] for j in (i - 1, i + 1) if 0 <= j < 200] for i, own in enumerate(path)} | {200: []}
    places = selection.places_by_likeness(dict(sorted(ranking.items())))
    assert sorted(places.values()) == list(range(201))
    assert np.abs(np.diff([places[own] for own in path])).max() <= 2
