"""Aligning one patch to an image."""

import numpy as np

from gasfm_cli.sfm.align.patches import align_patches, cut_templates

CENTRES = np.random.default_rng(0).uniform(30, 70, (50, 2))
PIXELS = np.stack(np.meshgrid(np.arange(100), np.arange(100)), axis=2) + 0.5


def texture(xy, seed=1):
    rng = np.random.default_rng(seed)
    return (128 + 10 * np.sin(xy @ rng.normal(0, 0.5, (2, 30)) + rng.uniform(0, 7, 30)).sum(axis=-1)).clip(0, 255)


def warps(centres, axes=((1, 0), (0, 1))):
    return np.concatenate([centres[:, :, None], np.tile(axes, (len(centres), 1, 1))], axis=2)


def aligned(first, second, starts, axes=((1, 0), (0, 1))):
    first, second = (image.round().astype(np.uint8) for image in (first, second))
    return align_patches(second, cut_templates(first, warps(CENTRES)), warps(starts, axes))


def test_patch_is_found_through_turn_slant_and_exposure():
    predicted = 1.1 * np.array([[0.8, -0.6], [0.6, 0.8]])
    true = predicted @ [[0.9, 0.1], [0, 1.05]]
    second = 0.4 * texture((PIXELS - 50) @ np.linalg.inv(true).T + 50) + 20
    expected = (CENTRES - 50) @ true.T + 50
    found = aligned(texture(PIXELS), second, expected + np.array([0.8, -0.6]), predicted)
    assert np.median(np.linalg.norm(found.xy - expected, axis=1)) < 0.04
    assert found.correlation.min() > 0.98


def test_patch_on_an_edge_has_much_slack():
    def slack(image):
        return np.nanmedian(aligned(image, image, CENTRES + 0.3).slack)

    assert slack(texture(PIXELS * [1, 0.02])) > 5 * slack(texture(PIXELS))


def test_other_or_blank_texture_seldom_fits_nearby():
    image = texture(PIXELS)
    blank = np.full_like(image, 7)
    for first, second in ((image, texture(PIXELS, seed=2)), (image, blank), (blank, image)):
        found = aligned(first, second, CENTRES)
        is_near = np.linalg.norm(found.xy - CENTRES, axis=1) < 2
        assert (is_near & (found.correlation > 0.8)).mean() < 0.1


def test_patch_outside_the_image_or_with_no_prediction_fails():
    image = texture(PIXELS)
    for starts in (CENTRES + 100, CENTRES - 68, CENTRES * np.nan):
        assert np.isnan(aligned(image, image, starts).correlation).all()
