"""What is read from a photo's header."""

import pytest
from PIL.ExifTags import GPS, Base

from gasfm_cli.frontend.images.metadata import read_header
from tests.photos import PLACE, save, shots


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
    assert (header.focal_source is None) == (focal_px is None)


@pytest.mark.parametrize(("reference", "height"), [(0, 520), (1, -520), (2, 520), (3, -520)])
def test_altitude_reference_gives_the_sign_of_the_height(tmp_path, reference, height):
    path = save(shots()[0], tmp_path / "a.jpg", gps=PLACE | {GPS.GPSAltitudeRef: bytes([reference])})
    assert read_header(path.read_bytes(), gps=True).position == (-33.5, -70.75, height)
