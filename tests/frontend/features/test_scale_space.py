"""The Gaussian pyramid."""

import cv2
import numpy as np
import pytest

from gasfm_cli.frontend.features.scale_space import blur


@pytest.mark.parametrize(("shape", "sigma"), [((40, 131), 0.7), ((40, 131), 1.8), ((3, 4), 2.5)])
def test_blur_is_opencvs_with_a_replicated_border(shape, sigma):
    image = np.random.default_rng(0).uniform(0, 255, shape).astype(np.float32)
    out = np.empty_like(image)
    blur(image, sigma, out)
    assert out == pytest.approx(cv2.GaussianBlur(image, (0, 0), sigma, borderType=cv2.BORDER_REPLICATE), abs=0.2)
