"""Telling panoramas and dual-fisheye frames from ordinary photos."""

import cv2
import numpy as np
import pytest

from gasfm_cli.frontend.images.catalog import read_catalog
from gasfm_cli.frontend.images.panorama import Panorama, from_gpano
from gasfm_cli.frontend.images.projections import with_projections
from gasfm_cli.frontend.images.xmp import Xmp
from tests.panoramas import SIZE, dual_fisheye, gpano, panorama, photo
from tests.photos import save_all


def recognised(folder, picture, camera=None):
    save_all(folder, [picture(i) for i in range(3)])
    return with_projections(read_catalog(folder, None, gps=False), camera)


def wide(i):
    return photo(i, (512, 256))


def under_a_plain_sky(i):
    return np.vstack([np.full((100, 512, 3), 220, np.uint8), wide(i)[100:]])


def in_a_studio(i):
    backdrop = np.repeat(np.uint8([200, 90]), 128)[:, None, None] + np.zeros((1, 512, 3), np.uint8)
    backdrop[60:200, 150:350] = wide(i)[60:200, 150:350]
    return backdrop


def at_night(i):
    return in_a_studio(i) * (in_a_studio(i) == wide(i))


def with_a_logo_and_a_step_in_exposure(i):
    pixels = (panorama(i) * 0.8 + np.linspace(0, 25, SIZE[0])[:, None]).astype(np.uint8)
    pixels[-40:] = cv2.resize(photo(0), (SIZE[0], 40))
    return pixels


@pytest.mark.parametrize("picture", [panorama, with_a_logo_and_a_step_in_exposure])
def test_a_panorama_without_tags_is_known_by_its_content(tmp_path, picture):
    catalog = recognised(tmp_path, picture)
    assert [photo.header.panorama for photo in catalog.photos] == [Panorama.whole(SIZE)] * 3
    assert [finding.code for finding in catalog.findings] == ["panoramas-recognised"]


@pytest.mark.parametrize("picture", [wide, under_a_plain_sky, in_a_studio, at_night])
def test_an_ordinary_photo_of_two_to_one_stays_ordinary(tmp_path, picture):
    assert [photo.header.panorama for photo in recognised(tmp_path, picture).photos] == [None] * 3


def test_the_camera_option_overrules_the_content(tmp_path):
    assert not recognised(tmp_path / "a", panorama, "PINHOLE").photos[0].header.panorama
    assert recognised(tmp_path / "b", photo, "equirectangular").photos[0].header.panorama


@pytest.mark.parametrize("bar_px", [0, 24])
def test_dual_fisheye_frames_are_left_out_with_their_cause(tmp_path, bar_px):
    catalog = recognised(tmp_path, lambda i: np.pad(dual_fisheye(i), ((0, bar_px), (0, 0), (0, 0))))
    assert [photo.finding.code for photo in catalog.skipped] == ["photo-dual-fisheye"] * 3


def test_tags_place_a_partial_panorama_also_after_resizing():
    assert from_gpano(Xmp(gpano(100, 60, 400, 200).decode()), (200, 100)) == Panorama((200, 100), (384, 192), (50, 30))


def test_tags_may_be_elements():
    xmp = "<GPano:ProjectionType>equirectangular</GPano:ProjectionType>"
    assert from_gpano(Xmp(xmp), SIZE) == Panorama.whole(SIZE)


@pytest.mark.parametrize(
    "xmp",
    [
        gpano(0, 0, *SIZE),  # cropped since
        gpano(0, 300, 400, 300),
        gpano(0, 0, "nan", 300),
        gpano(0, 0, 0, 0),
        gpano(0, 0, 400, 300, full=(1e30, 1e30)),
        gpano(0, 0, 400, 300).replace(b"equirectangular", b"cylindrical"),
    ],
)
def test_tags_that_do_not_describe_the_photo_are_ignored(xmp):
    assert from_gpano(Xmp(xmp.decode()), (400, 300)) is None
