"""Decoding photos."""

import struct
import zlib

import numpy as np
import pycolmap
import pytest
from PIL import ImageFile

from gasfm_cli.frontend.images.metadata import read_header
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode
from tests.frontend.steps import as_png
from tests.photos import save, shots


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
        with pytest.raises(UnusablePhotoError) as refused:
            read()
        assert refused.value.finding.code == "photo-too-many-pixels"
        assert refused.value.finding.figures == {"limit_megapixels": 250}
