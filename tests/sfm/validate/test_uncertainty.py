"""The reported uncertainty is the true one."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.io.detect import read_reference
from gasfm_cli.optim.bundle.covariance import draw_pose_errors
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.validate.uncertainty import pair_error_deg
from tests.scenes import arc, cloud, observe


def test_uncertainty_is_that_of_repeated_noisy_runs(tmp_path):
    poses, points, errors, predicted = arc(8, 40), cloud(80), [], []
    exact = observe(poses, points, noise_px=0.0)
    for seed in range(12):
        noisy = replace(exact, xy=exact.xy + np.random.default_rng(seed).normal(0, 0.5, exact.xy.shape))
        report = reconstruct(noisy, tmp_path, overwrite=True)
        errors.append(errors_deg(read_reference(tmp_path).poses.rotations, poses.rotations))
        predicted.append([view.rotation_uncertainty_deg for view in report.views])
    assert np.sqrt(np.square(errors).mean()) == pytest.approx(np.sqrt(np.square(predicted).mean()), rel=0.3)


def test_draws_without_a_factor_are_as_large_as_those_with_one():
    poses, points = arc(8, 40), cloud(80)
    tracks = observe(poses, points)
    rays = Calibration.of(tracks).measure(tracks)
    truth = Estimate(poses.cam_from_world, np.column_stack([points, np.ones(80)]), rays.intrinsics)
    draws = [draw_pose_errors(Bundle(rays, iterative=mode), truth, BundleOptions(), 50) for mode in (False, True)]
    assert pair_error_deg(poses, draws[1]) == pytest.approx(pair_error_deg(poses, draws[0]), rel=0.4)
