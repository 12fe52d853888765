"""Decoding photos."""

import struct
import zlib

import cv2
import numpy as np
import pycolmap
import pytest
from PIL import Image, ImageCms, ImageFile
from PIL.ExifTags import Base

from gasfm_cli.frontend.images.files import is_photo, is_video
from gasfm_cli.frontend.images.metadata import read_header
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode
from tests.frontend.steps import as_png
from tests.photos import STORED, save, shots


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".heic", ".avif", ".webp"])
@pytest.mark.parametrize("tag", range(1, 9))
def test_every_orientation_decodes_to_the_unmirrored_sensor(tmp_path, suffix, tag):
    upright = shots()[0][100:196, 120:248]
    path = save(upright, tmp_path / f"a{suffix}", orientation=tag)
    photo, header = decode(path, color=True), read_header(path.read_bytes(), gps=True)
    assert header.size == photo.size == photo.values.shape[1::-1] == ((96, 128) if tag > 4 else (128, 96))
    assert np.abs(np.rot90(photo.values, header.orientation.turns) - upright.astype(int)).mean() < 5
    assert pycolmap.compute_rot90_from_gravity(np.array(header.orientation.down)) == header.orientation.turns


RAMP = np.add.outer(3 * np.arange(24), 4 * np.arange(40)) + 20
PICTURE = np.dstack([RAMP, RAMP[::-1], RAMP[:, ::-1], RAMP[::-1, ::-1]]).astype(np.uint8)  # RGBA; no turn repeats it
MODES = {
    ".jpg": ["L", "RGB", "CMYK"],
    ".png": ["L", "LA", "P", "RGB", "RGBA", "I;16"],
    ".tif": ["L", "LA", "P", "RGB", "RGBA", "CMYK", "LAB", "I;16", "I;16B", "I", "F"],
    ".tiff": ["L", "RGB", "RGBA", "I;16", "F"],  # compressed
    ".webp": ["RGB", "RGBA"],
    ".heic": ["L", "RGB", "RGBA"],
    ".avif": ["L", "RGB", "RGBA"],
}


def as_stored(layers, tag):
    channels = [Image.fromarray(channel) for channel in np.moveaxis(layers, 2, 0)]
    return np.dstack([channel.transpose(STORED[tag]) if tag > 1 else channel for channel in channels])


def exif_with(tag):
    exif = Image.Exif()
    exif[Base.Orientation] = tag
    return exif.tobytes()


def in_mode(layers, mode):
    grey = np.array(Image.fromarray(layers).convert("L"))
    deep_types = {"I;16": "<u2", "I;16B": ">u2", "I": np.int32}
    if mode in deep_types:
        return Image.fromarray((grey * np.uint16(16)).astype(deep_types[mode]))
    if mode == "F":
        return Image.fromarray(grey / np.float32(255))
    return Image.fromarray(layers if mode in ("LA", "RGBA") else layers[..., :3]).convert(mode)


def assert_decodes_to_the_picture(path, is_grey, has_alpha, tolerance):
    grey = np.array(Image.fromarray(PICTURE).convert("L"))
    for source, color in ((path, True), (path.read_bytes(), False)):
        photo = decode(source, color=color)
        expected = grey if not color else np.dstack([grey] * 3) if is_grey else PICTURE[..., :3]
        assert photo.size == photo.values.shape[1::-1]
        assert np.abs(np.rot90(photo.values, photo.orientation.turns) - expected.astype(int)).mean() < tolerance
        assert (photo.alpha is not None) == has_alpha
        if has_alpha:
            assert np.abs(np.rot90(photo.alpha, photo.orientation.turns) - PICTURE[..., 3].astype(int)).mean() < 3


@pytest.mark.parametrize(("suffix", "mode"), [(suffix, mode) for suffix in MODES for mode in MODES[suffix]])
def test_every_mode_of_every_container_decodes_alike_with_every_tag(tmp_path, suffix, mode):
    path = tmp_path / f"a{suffix}"
    options = {".tif": {}, ".tiff": {"compression": "tiff_lzw"}}.get(suffix, {"quality": 95})
    for tag in range(1, 9):
        in_mode(as_stored(PICTURE, tag), mode).save(path, exif=exif_with(tag), **options)
        is_grey = mode in ("L", "LA") or mode.startswith(("I", "F"))
        assert_decodes_to_the_picture(path, is_grey, mode in ("LA", "RGBA"), tolerance=20 if mode == "P" else 4)


def deep_tiff(layers, tag, order, is_planar):
    """Pillow writes no colour of 16 bits, and OpenCV no tags."""
    height, width, count = layers.shape
    strips = [part.astype(f"{order}u2").tobytes() for part in (np.moveaxis(layers, 2, 0) if is_planar else [layers])]
    offsets = [8 + k * len(strips[0]) for k in range(len(strips))]
    tags = {256: [width], 257: [height], 258: [16] * count, 259: [1], 262: [2], 273: offsets, 274: [tag], 277: [count]}
    tags |= {278: [height], 279: [len(strip) for strip in strips], 284: [1 + is_planar]}
    tags |= {338: [2]} if count == 4 else {}
    body = b"".join(strips)
    entries = b""
    for code, values in tags.items():
        packed = struct.pack(f"{order}{len(values)}H", *values)
        field = packed.ljust(4, b"\0") if len(packed) <= 4 else struct.pack(f"{order}I", 8 + len(body))
        entries += struct.pack(f"{order}HHI", code, 3, len(values)) + field
        body += packed
    start = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(body))
    return start + body + struct.pack(f"{order}H", len(tags)) + entries + bytes(4)


def with_png_chunk(content, kind, payload):
    chunk = struct.pack(">I", len(payload)) + kind + payload + struct.pack(">I", zlib.crc32(kind + payload))
    return content[:33] + chunk + content[33:]


def deep_file(layers, suffix=".png"):
    return cv2.imencode(suffix, layers[..., [2, 1, 0, 3][: layers.shape[2]]])[1].tobytes()


@pytest.mark.parametrize("container", ["png", "ppm", "tiff", "big-endian tiff", "planar tiff"])
@pytest.mark.parametrize("bits", [10, 12, 16])
@pytest.mark.parametrize("channels", [3, 4])
def test_deep_colour_keeps_its_low_bits_with_every_tag(tmp_path, container, bits, channels):
    channels = 3 if container == "ppm" else channels
    for tag in [1] if container == "ppm" else range(1, 9):
        layers = (as_stored(PICTURE, tag) << np.uint16([bits - 8] * 3 + [8]))[..., :channels]
        if container == "png":
            content = with_png_chunk(deep_file(layers), b"eXIf", exif_with(tag)[6:])
        elif container == "ppm":
            content = deep_file(layers, ".ppm")
        else:
            content = deep_tiff(layers, tag, ">" if "big" in container else "<", "planar" in container)
        (tmp_path / "a").write_bytes(content)
        assert_decodes_to_the_picture(tmp_path / "a", is_grey=False, has_alpha=channels == 4, tolerance=1.5)


def linear_profile():
    """sRGB's, with the exponent of its curves set to 1."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    curve = profile.index(b"para")
    return profile[: curve + 8] + struct.pack(">HHI", 0, 0, 1 << 16) + profile[curve + 16 :]


@pytest.mark.parametrize(("white", "declared_by"), [(4095, None), (65535, "gamma"), (65535, "profile")])
def test_linear_values_get_the_curve_of_srgb(white, declared_by):
    light = ((PICTURE[..., :3] / 255 + 0.055) / 1.055) ** 2.4
    content = deep_file((white * light).round().astype(np.uint16))
    if declared_by == "gamma":
        content = with_png_chunk(content, b"gAMA", struct.pack(">I", 100_000))
    if declared_by == "profile":
        content = with_png_chunk(content, b"iCCP", b"linear\0\0" + zlib.compress(linear_profile()))
    np.testing.assert_allclose(decode(content, color=True).values, PICTURE[..., :3], atol=2)


@pytest.mark.parametrize("name", ["a.avif", "a"])
def test_avif_is_a_photo_and_no_video(tmp_path, name):
    Image.fromarray(PICTURE).save(tmp_path / name, "AVIF")
    assert (is_photo(tmp_path / name), is_video(tmp_path / name)) == (True, False)


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm"])
def test_deep_colour_that_is_cut_short_is_unusable(suffix):
    content = deep_file(np.random.default_rng(0).integers(0, 4096, (64, 64, 3), np.uint16), suffix)
    with pytest.raises(UnusablePhotoError):
        decode(content[: len(content) // 2], color=True)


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
