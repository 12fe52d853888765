import re
from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry.camera.terms import (
    ASPECT,
)
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions
from gasfm_cli.scene import Camera
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.calibration.choice import FINAL, free_more, with_every_zoom, without_false_zoom
from tests.optim.problems import at_the_truth


def adjusted(true_camera):
    """A bundle of a guessed OPENCV camera at its optimum, as the arguments of a choice."""
    tracks, _, truth = at_the_truth(true_camera, num_views=10, num_points=300, noise_px=0.3)
    guess = replace(guessed_camera(7, 1200, 900, "OPENCV"), params=(800, 800, 600, 450, 0, 0, 0, 0))
    calibration = Calibration.of(replace(tracks, cameras=(guess,)), {7})
    bundle = Bundle(calibration.measure(tracks))
    options = BundleOptions(noise_px=0.3, max_iterations=40, tolerance=1e-6)
    return calibration, bundle, bundle.solve(replace(truth, intrinsics=bundle.rays.intrinsics), options), options


def test_log_gives_each_term_with_the_figures_that_decided(caplog):
    arguments = adjusted(Camera(1, "OPENCV", 1200, 900, (800, 830, 600, 450, 0, 0, 0, 0)))
    with caplog.at_level("INFO", "gasfm_cli"):
        wider = free_more(*arguments, FINAL)
    pattern = r"Camera 7, on the whole model: (.+)\. Freeing gains (.+)% of the cost and needs (.+)%; sigma (.+)\."
    figures = {line[0]: np.array(line[1:], float) for line in re.findall(pattern, caplog.text)}
    assert set(figures) == {"freed aspect ratio", "kept k2 fixed", "kept p1 and p2 fixed"}
    assert all((gain > needed) == what.startswith("freed") for what, (gain, needed, _) in figures.items())
    assert 0 < figures["freed aspect ratio"][2] < np.log(830 / 800) / 5
    assert np.flatnonzero(wider.prior_sigma > arguments[2].intrinsics.prior_sigma).tolist() == [ASPECT]
    assert "no zoom, kept one focal length" in caplog.text


@pytest.mark.parametrize("zoom", [0.0, 0.03])
def test_zoom_of_the_first_windows_stays_only_if_the_whole_model_needs_it(zoom):
    calibration, bundle, estimate, options = adjusted(Camera(1, "OPENCV", 1200, 900, (800, 800, 600, 450, 0, 0, 0, 0)))
    factors = np.exp(np.random.default_rng(0).normal(0, zoom, (10, 1)))
    xy = (bundle.rays.xy - (600, 450)) * factors[bundle.rays.view] + (600, 450)
    intrinsics = with_every_zoom(calibration, estimate.intrinsics)
    bundle = Bundle(replace(bundle.rays, xy=xy).with_intrinsics(intrinsics))
    zooming = bundle.solve(replace(estimate, intrinsics=intrinsics), options)
    assert without_false_zoom(bundle, zooming, options).intrinsics.offset_sigma.any() == bool(zoom)
