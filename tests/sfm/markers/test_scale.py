from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli.frontend.markers.detections import Detections
from gasfm_cli.frontend.markers.spec import MarkerSpec
from gasfm_cli.scene import Camera, Poses, Priors, Tracks
from gasfm_cli.scene.survey import ControlSummary
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.markers.scale import scale_by_markers
from gasfm_cli.sfm.model import Georeference, Model
from tests.markers import FOCAL_PX, SIDE_M, SIZE, grid, project, ring, square

POSES = ring(8)


def model_scaled_by(factor, **fields):
    camera = Camera(1, "SIMPLE_PINHOLE", *SIZE, (FOCAL_PX, SIZE[0] / 2, SIZE[1] / 2))
    priors = Priors(factor * POSES.centres, np.ones((8, 3)), np.full((8, 3), np.nan), is_geodetic=False)
    views = np.arange(8)
    tracks = Tracks(views, 0 * views, np.ones((8, 2)), 1, (camera,), 0 * views, views, tuple("abcdefgh"), priors=priors)
    model = Model.without_poses(tracks, Calibration.of(tracks, set()))
    poses = Poses(POSES.rotations, factor * POSES.centres)
    return replace(model, poses=poses, colmap=pycolmap.Reconstruction(), **fields)


def scaled(model, squares, later=None):
    """The second half of the views sees the squares `later`."""
    rng = np.random.default_rng(0)
    detections = {}
    for view, pose in enumerate(zip(POSES.rotations, POSES.centres, strict=True)):
        ids, corners = zip(*(later if later and view >= 4 else squares), strict=True)
        xy = np.array([project(own, *pose) for own in corners])
        detections[view] = Detections(np.array(ids), xy + rng.normal(0, 0.1, xy.shape))
    result = scale_by_markers(model, detections, MarkerSpec("6X6_250", SIDE_M), max_error_px=4)
    return result.model, {finding.code: finding.figures for finding in result.findings}


def size_of(model):
    return np.ptp(model.poses.centres[:, 0]) / np.ptp(POSES.centres[:, 0])


def test_faulty_markers_are_named_and_do_not_move_the_scale():
    squares = grid()
    for i in range(4):
        squares[i] = (i, square(0.08 * i, 0.2, width=0.96 * SIDE_M))
    squares[4] = (4, square(0, -0.2, width=1.1 * SIDE_M, height=0.9 * SIDE_M))
    model, figures = scaled(model_scaled_by(7), squares, later=[*squares[:15], (15, square(-0.2, 0))])
    assert size_of(model) == pytest.approx(1, abs=0.001) and model.scale_from == "markers"
    assert figures["marker-size"]["ids"] == [0, 1, 2, 3] and figures["marker-not-square"]["ids"] == [4]
    assert figures["marker-in-two-places"]["ids"] == [15] and figures["scale-from-markers"]["count"] == 10


def test_two_sizes_in_equal_numbers_give_no_scale():
    squares = [(i, square(0.08 * i, 0, width=SIDE_M * (1 + i % 2))) for i in range(4)]
    model, figures = scaled(model_scaled_by(7), squares)
    assert model.scale_from is None and size_of(model) == pytest.approx(7) and list(figures) == ["markers-disagree"]


def test_a_lone_marker_gives_a_scale_with_a_warning():
    model, figures = scaled(model_scaled_by(7), grid()[:1])
    assert size_of(model) == pytest.approx(1, abs=0.005) and "one-marker" in figures


def test_a_model_is_not_moved_off_its_control_point():
    control = ControlSummary([], None, None, undetermined=["scale"], adjusted=False)
    model, figures = scaled(model_scaled_by(2, control=control), grid())
    assert size_of(model) == pytest.approx(2) and model.scale_from is None
    assert figures["markers-not-applied"]["factor"] == pytest.approx(0.5, abs=0.001)


@pytest.mark.parametrize(
    ("source", "position_error_m", "factor", "used", "code"),
    [
        ("rig", None, 1.005, "rig", "markers-confirm-scale"),
        ("rig", None, 1.1, "rig", "markers-contradict-scale"),
        ("priors", 0.001, 1.005, "priors", "markers-confirm-scale"),
        ("priors", 0.05, 1.1, "markers", "scale-from-markers"),
    ],
)
def test_markers_replace_only_a_rough_scale_and_check_any_other(source, position_error_m, factor, used, code):
    placement = position_error_m and Georeference(None, 8, 0, position_error_m, position_error_m, adjusted=False)
    before = model_scaled_by(factor, scale_from=source, georeference=placement)
    model, figures = scaled(before, grid())
    assert model.scale_from == used and list(figures) == [code]
    assert size_of(model) == pytest.approx(1 if used == "markers" else factor, abs=0.001)
    assert model.poses.centres.mean(axis=0) == pytest.approx(before.poses.centres.mean(axis=0))
