"""A prior stands until the tracks refute it, and a finding names what they leave open."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions
from gasfm_cli.scene import Camera, Poses
from gasfm_cli.sfm.calibration.evidence import Evidence
from tests.optim.problems import at_the_truth
from tests.scenes import PINHOLE, arc, cloud, observe
from tests.sfm.inputs import GUESS, assert_right, guessed


def with_exif(tracks, focal_px):
    return guessed(tracks, replace(GUESS, params=(focal_px, 600, 450, 0), has_focal_prior=True))


def codes(report):
    return {finding.code for finding in report.findings}


def steady_flight(seed):
    """Straight down with a gimbal, through a lens whose distortion SIMPLE_RADIAL does not quite hold."""
    rng = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(16), 4)
    centres = np.column_stack([20.0 * row, 13.0 * column, np.full(16, -50)]) + rng.normal(0, 0.1, (16, 3))
    poses = Poses(so3.exp(rng.normal(0, 0.0003, (16, 3))), centres)
    points = rng.uniform((-35, -25, -0.5), (95, 65, 0.5), (1200, 3))
    in_sight = (np.abs(points - centres[:, None])[..., :2] < (37, 28)).all(axis=2)
    return observe(poses, points, Camera(1, "RADIAL", 1200, 900, (900, 600, 450, -0.12, 0.01)), visible=in_sight)


@pytest.mark.parametrize("seed", range(3))
def test_exif_stands_on_a_flight_that_cannot_show_the_focal_length(tmp_path, seed):
    report = reconstruct(with_exif(steady_flight(seed), 900), tmp_path)
    assert report.cameras[0].focal_px == pytest.approx(900, rel=0.02)
    assert "focal-from-prior" in codes(report)


def test_such_a_flight_without_exif_is_doubtful(tmp_path):
    report = reconstruct(guessed(steady_flight(0)), tmp_path)
    assert report.status == "doubtful"
    assert "focal-undetermined" in codes(report)


@pytest.mark.parametrize(("factor", "is_overruled"), [(0.75, True), (1.03, False), (1.3, True)])
def test_tracks_that_show_the_focal_length_correct_exif(tmp_path, factor, is_overruled):
    true_px = PINHOLE.params[0]
    report = reconstruct(with_exif(observe(arc(10, 90, 4), cloud()), factor * true_px), tmp_path)
    assert report.cameras[0].focal_px == pytest.approx(true_px, rel=0.004)
    assert ("focal-overruled" in codes(report)) == is_overruled


@pytest.mark.parametrize("centre", [(600, 450), (840, 290), (330, 600)])
def test_slight_turns_show_a_crop_and_leave_a_centred_principal_point_alone(tmp_path, centre):
    rng = np.random.default_rng(0)
    poses = Poses(so3.exp(rng.normal(0, 0.004, (12, 3))), np.outer(np.linspace(-1.5, 1.5, 12), (1, 0, 0)))
    points = rng.uniform((-5, -3, 3), (5, 3, 7), (700, 3))
    tracks = guessed(observe(poses, points, replace(PINHOLE, params=(900, 900, *centre)), noise_px=0.2))
    report = reconstruct(tracks, tmp_path)
    assert report.cameras[0].params[1:3] == pytest.approx(centre, abs=0 if centre == (600, 450) else 30)
    assert_right(tmp_path, tracks, poses, auc=85)


def test_pattern_over_the_image_widens_the_covariance_and_noise_does_not():
    _, rays, truth = at_the_truth(PINHOLE, num_views=10, num_points=600, noise_px=0.3)
    wavy = replace(rays, xy=rays.xy + 0.3 * np.sin(rays.xy[:, ::-1] / 120))
    options = BundleOptions(noise_px=0.3)
    noise, pattern = (
        Evidence(bundle, bundle.solve(truth, options), options).inflation[0] for bundle in (Bundle(rays), Bundle(wavy))
    )
    assert noise < 4
    assert pattern > 10


def test_calibrated_focal_length_stands_although_its_second_distortion_is_off(tmp_path):
    given = Camera(1, "RADIAL", 1200, 900, (900, 600, 450, -0.12, 0.013), known=False, has_focal_prior=True)
    report = reconstruct(guessed(steady_flight(0), given), tmp_path)
    assert report.cameras[0].focal_px == pytest.approx(900, rel=0.005)
