"""The front end's parts: decoding, features, the kernel, verification and the choice of pairs."""

import io
import struct
import zlib
from dataclasses import replace

import cv2
import numpy as np
import pycolmap
import pytest
from PIL import Image, ImageFile
from PIL.ExifTags import GPS, Base

from examples.render import orbit
from gasfm_cli.frontend.features.sift import Features, FeatureTask, extract_features
from gasfm_cli.frontend.images.catalog import read_catalog
from gasfm_cli.frontend.images.metadata import read_header
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode
from gasfm_cli.frontend.matching import nearest, pairs
from gasfm_cli.frontend.matching.matching import match_descriptors, verify
from gasfm_cli.frontend.matching.nearest import Descriptors
from gasfm_cli.frontend.matching.retrieval import rank_similar
from gasfm_cli.frontend.settings import EFFORTS
from tests.photos import CAMERA, POSES, save, shoot, shots


def as_png(pixels):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return file.getvalue()


def features_of(pixels, mask=None, effort=EFFORTS["medium"]):
    mask = None if mask is None else as_png(mask)
    return extract_features(FeatureTask(as_png(pixels), mask, pixels.shape[1::-1], effort))


def matched(first, second):
    matches = match_descriptors(Descriptors(first.descriptors), Descriptors(second.descriptors))
    return verify((1, 2), first, second, matches, seed=0)


@pytest.mark.parametrize("as_bytes", {False, nearest.multiplies_bytes()})
@pytest.mark.parametrize("counts", [(1, 2), (65, 7), (300, 401)])
def test_kernel_equals_brute_force(monkeypatch, as_bytes, counts):
    monkeypatch.setattr(nearest, "multiplies_bytes", lambda: as_bytes)
    queries, targets = (np.random.default_rng(count).integers(0, 256, (count, 128), np.uint8) for count in counts)
    queries[0], targets[0], targets[1] = 255, 0, 255
    distances = ((queries[:, None].astype(int) - targets) ** 2).sum(axis=2)
    index, best, second = Descriptors(queries).nearest_in(Descriptors(targets))
    np.testing.assert_array_equal(index, distances.argmin(axis=1))
    np.testing.assert_array_equal(np.stack([best, second], axis=1), np.sort(distances)[:, :2])


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".heic"])
@pytest.mark.parametrize("tag", range(1, 9))
def test_every_orientation_decodes_to_the_unmirrored_sensor(tmp_path, suffix, tag):
    upright = shots()[0][100:196, 120:248]
    path = save(upright, tmp_path / f"a{suffix}", orientation=tag)
    photo, header = decode(path, color=True), read_header(path.read_bytes(), gps=True)
    assert header.size == photo.size == photo.values.shape[1::-1] == ((96, 128) if tag > 4 else (128, 96))
    assert np.abs(np.rot90(photo.values, header.orientation.turns) - upright.astype(int)).mean() < 5
    assert pycolmap.compute_rot90_from_gravity(np.array(header.orientation.down)) == header.orientation.turns


@pytest.mark.parametrize("bits", [12, 16])
def test_deep_grey_keeps_its_tones(bits):
    tones = np.arange(256, dtype=np.uint16).reshape(16, 16)
    np.testing.assert_allclose(decode(as_png(tones << (bits - 8)), color=False).values, tones, atol=1)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [16_000, 60_000])
def test_image_past_the_limit_is_refused_before_it_is_decoded(monkeypatch, side):
    small = as_png(np.zeros((8, 8), np.uint8))
    header = b"IHDR" + struct.pack(">II", side, side) + small[24:29]
    huge = small[:12] + header + struct.pack(">I", zlib.crc32(header)) + small[33:]
    monkeypatch.setattr(ImageFile.ImageFile, "load", lambda _: pytest.fail("it was decoded"))
    for read in (lambda: read_header(huge, gps=True), lambda: decode(huge, color=False)):
        with pytest.raises(UnusablePhotoError, match="limit of 250 megapixels"):
            read()


@pytest.mark.parametrize(
    ("tags", "focal_px"),
    [
        ({Base.FocalLengthIn35mmFilm: 26}, 26 / 43.267 * 500),
        ({Base.FocalLength: 5.0, Base.FocalPlaneXResolution: 2540.0}, 500),
        ({Base.FocalLength: 5.0, Base.FocalPlaneXResolution: 25400.0, Base.ExifImageWidth: 4000}, 500),  # resized
        ({Base.FocalLength: 5.0}, None),
        ({Base.FocalLengthIn35mmFilm: 0}, None),
    ],
)
def test_focal_length_from_exif(tmp_path, tags, focal_px):
    header = read_header(save(shots()[0], tmp_path / "a.jpg", tags=tags).read_bytes(), gps=True)
    assert header.focal_px == (focal_px and pytest.approx(focal_px, rel=1e-4))


@pytest.mark.parametrize("side_px", [400, 250])
def test_keypoints_are_in_colmaps_pixels_of_the_full_photo(side_px):
    centres = np.array([(80.5, 70.5), (200.0, 150.25), (310.75, 220.0)])
    xy = np.stack(np.meshgrid(np.arange(400), np.arange(300)), axis=-1) + 0.5
    blobs = sum(np.exp(-((xy - centre) ** 2).sum(axis=-1) / 72) for centre in centres)
    found = features_of((30 + 200 * blobs).astype(np.uint8), effort=replace(EFFORTS["medium"], max_side_px=side_px))
    assert np.linalg.norm(found.keypoints[:, None, :2] - centres, axis=2).min(axis=0).max() < 0.15


def test_descriptors_match_those_of_colmaps_extractor(tmp_path):
    save(shots()[1], tmp_path / "photos/a.png")
    pycolmap.extract_features(tmp_path / "colmap.db", tmp_path / "photos")
    with pycolmap.Database.open(tmp_path / "colmap.db") as database:
        theirs = Features(database.read_keypoints(1), np.array(database.read_descriptors(1).data), 1.0)
    assert len(matched(features_of(shots()[0]), theirs).inliers) > 100


def test_no_feature_lies_on_a_mask_or_on_what_is_transparent():
    alpha, mask = np.full((300, 400), 255, np.uint8), np.ones((150, 200), np.uint8)  # a mask may be smaller
    alpha[:, :180] = mask[100:] = 0
    x, y = features_of(np.dstack([shots()[0], alpha]), mask).keypoints[:, :2].T
    assert (len(x) > 50, x.min() >= 180, y.max() <= 200) == (True, True, True)
    assert "another shape" in str(features_of(shots()[0], mask[:100]))


def test_quota_is_shared_between_strong_and_faint_parts():
    texture = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(300, 400)), (0, 0), 1.5)
    pixels = (128 + texture * np.where(np.arange(400) < 200, 250, 80)).clip(0, 255).astype(np.uint8)
    x = features_of(pixels, effort=replace(EFFORTS["medium"], max_features=400)).keypoints[:, 0]
    assert (len(x), np.mean(x > 200)) == (400, pytest.approx(0.5, abs=0.1))


def test_inliers_obey_the_true_geometry_and_the_stored_one():
    first, second = features_of(shots()[0]), features_of(shots()[1])
    result = matched(first, second)
    xy1, xy2 = first.keypoints[result.inliers[:, 0], :2], second.keypoints[result.inliers[:, 1], :2]
    poses = [pycolmap.Rigid3d(matrix) for matrix in POSES.cam_from_world[:2]]
    essential = pycolmap.essential_matrix_from_pose(poses[1] * poses[0].inverse())
    rays = [CAMERA.cam_from_img(xy.astype(float)) for xy in (xy1, xy2)]
    assert len(xy1) > 150
    assert np.quantile(pycolmap.compute_squared_sampson_error(*rays, essential), 0.95) ** 0.5 * 380 < 1.5
    assert max(pycolmap.compute_squared_sampson_error(xy1, xy2, result.fundamental)) < 2.01**2


def test_a_date_stamp_does_not_join_unrelated_photos():
    rng = np.random.default_rng(0)
    pictures = [cv2.resize(rng.integers(0, 256, (60, 80), np.uint8), (400, 300)) for _ in range(2)]
    for pixels in pictures:
        pixels[220:, 200:] = shots()[0][150:230, 100:300, 1]
    result = matched(*map(features_of, pictures))
    assert (len(result.matches) > 40, len(result.inliers)) == (True, 0)


def test_retrieval_finds_the_neighbours_on_a_ring():
    descriptors = [features_of(pixels).descriptors for pixels in shoot(orbit(20))]
    best = rank_similar(range(20), descriptors.__getitem__, 3)
    assert all({(i - 1) % 20, (i + 1) % 20} & set(row) for i, row in enumerate(best))


def test_pairs_follow_names_clocks_and_gps_and_grow_linearly(tmp_path):
    count, tiny = 90, np.zeros((8, 8), np.uint8)
    for i in range(count):
        taken = {Base.DateTimeOriginal: f"2024:01:01 10:{7 * i % count:02d}:00"}
        place = {GPS.GPSLatitude: (50.0, 0.0, 11 * i % count / 2), GPS.GPSLongitude: (8.0, 0.0, 0.0)}
        save(tiny, tmp_path / f"IMG_{i}.jpg", tags=taken, gps=place)
    photos = read_catalog(tmp_path, None, gps=True).photos
    chosen = pairs.first_pairs(photos, {1: [30, 31, 32]}, num_similar=2)
    assert [photo.name for photo in photos[9:11]] == ["IMG_9.jpg", "IMG_10.jpg"]
    assert {(1, 2), (1, 14), (1, 42), (1, 30), (1, 31)} <= chosen  # 7 * 13 and 11 * 41 are 1 modulo 90
    assert (1, 32) not in chosen
    assert len(chosen) < 7 * count


def test_further_rounds_try_only_what_is_not_linked_yet():
    inliers = {(1, 2): 99, (2, 3): 99, (3, 4): 99, (1, 4): 0, (5, 6): 99}
    assert pairs.shortcuts({1: [2, 3, 4, 5]}, inliers) == {(1, 5)}
    groups = pairs.firm_groups(range(1, 8), inliers)
    assert groups == [{1, 2, 3, 4}, {5, 6}, {7}]
    assert pairs.bridges(groups[1:], {5: [6, 3, 2], 7: [5, 1]}, inliers, count=1) == {(3, 5), (5, 7)}
