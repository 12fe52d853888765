from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry.camera.colmap_models import estimated_camera
from gasfm_cli.geometry.camera.terms import (
    COLMAP_MODELS,
    K1,
    NUM_TERMS,
)
from gasfm_cli.io.base.cameras import guessed_camera
from tests.optim.problems import at_the_truth


@pytest.mark.parametrize("model", COLMAP_MODELS)
def test_a_camera_survives_the_way_to_terms_and_back(model):
    guess = guessed_camera(1, 1200, 900, model)
    camera = replace(guess, params=tuple(guess.params + 1e-3 * np.arange(1, len(guess.params) + 1)))
    back = estimated_camera(guess, at_the_truth(camera)[2].intrinsics, 0)
    assert back.model == model
    assert back.params == pytest.approx(camera.params, rel=1e-12)


@pytest.mark.parametrize(("given", "richer"), [("SIMPLE_PINHOLE", "SIMPLE_RADIAL"), ("FISHEYE", "OPENCV_FISHEYE")])
def test_a_freed_term_brings_the_plainest_model_that_holds_it(given, richer):
    camera = guessed_camera(1, 1200, 900, given)
    intrinsics = at_the_truth(camera)[2].intrinsics
    freed = replace(intrinsics, prior_sigma=np.eye(1, NUM_TERMS, K1))
    assert estimated_camera(camera, freed, 0).model == richer
