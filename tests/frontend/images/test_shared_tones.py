"""Deep photos of one camera are brought to 8 bits alike."""

import cv2
import numpy as np
import pytest

from gasfm_cli.frontend.images.pixels import decode
from gasfm_cli.frontend.images.shared_tones import shared_tones

RAMP = np.arange(256).reshape(16, 16)


def decoded(folder, pictures):
    paths = {image_id: folder / f"{image_id}.png" for image_id in range(len(pictures))}
    for path, picture in zip(paths.values(), pictures, strict=True):
        cv2.imwrite(str(path), picture.astype(np.uint16))
    tones, findings = shared_tones(paths)
    return [decode(path, color=False, tones=tones[image_id]).values for image_id, path in paths.items()], findings


@pytest.mark.parametrize("gain", [4, 16, 256])
@pytest.mark.parametrize("channels", [1, 3])
def test_darker_photo_stays_darker(tmp_path, gain, channels):
    (dark, bright), findings = decoded(tmp_path, [np.dstack([RAMP * g] * channels) for g in (gain // 4, gain)])
    np.testing.assert_allclose(bright, RAMP, atol=1)
    np.testing.assert_allclose(dark, RAMP / 4, atol=1)
    assert not findings


def test_another_camera_has_its_own_white(tmp_path):
    (first, second), _ = decoded(tmp_path, [RAMP * 256, RAMP.reshape(8, 32) * 16])
    np.testing.assert_allclose(first.ravel(), second.ravel(), atol=1)


def test_counts_that_are_dark_in_every_photo_are_linear_and_a_finding_says_so(tmp_path):
    (first, _), (finding,) = decoded(tmp_path, [4095 * (RAMP / 255) ** 2.2] * 2)
    np.testing.assert_allclose(first, RAMP, atol=10)
    assert (finding.code, finding.views) == ("linear-photos", (0, 1))


def test_dark_photos_that_use_all_bits_keep_their_tones(tmp_path):
    (first,), findings = decoded(tmp_path, [65535 * (RAMP / 255) ** 3])
    np.testing.assert_allclose(first, 255 * (RAMP / 255) ** 3, atol=1)
    assert not findings
