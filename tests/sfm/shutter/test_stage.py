"""A rolling shutter and stabilisation are modelled where they are, and nowhere else."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.geometry.camera.terms import FOCAL
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.scene import Camera, Reference
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.calibration.choice import with_every_zoom
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Options
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.shutter.stage import model_shutter
from gasfm_cli.sfm.validate.uncertainty import estimate_uncertainty
from tests.scenes import against, write_database
from tests.sfm.shutter import clips
from tests.sfm.shutter.clips import clip

CONTEXT = Context(predictor=None)
NEARLY_TRUE = Camera(1, "SIMPLE_RADIAL", 640, 480, (clips.FOCAL, 320.0, 240.0, 0.0), known=False)


def refined(tracks, poses, camera=NEARLY_TRUE, with_zoom=False):
    """The optimum of a global shutter and one principal point, from the true poses."""
    tracks = replace(tracks, cameras=(camera,))
    calibration = Calibration.of(tracks, Options().free_cameras(tracks))
    intrinsics = calibration.first_intrinsics()
    intrinsics = with_every_zoom(calibration, intrinsics) if with_zoom else intrinsics
    return refine(Model.without_poses(tracks, calibration, intrinsics).with_poses(poses, 12.0), CONTEXT)


def auc(model, poses):
    ids, names = model.tracks.image_ids, model.tracks.names
    return compare(Reference(model.poses, ids, names), Reference(poses, ids, names)).auc(5)


def found(model):
    return {f.code: f.figures for f in model.findings if f.code in ("rolling-shutter", "stabilised")}


@pytest.mark.parametrize(("readout", "axis"), [(0.85, 1), (-0.6, 0)])
def test_readout_is_found_with_its_axis_and_direction(readout, axis):
    tracks, poses = clip(readout, axis)
    before = refined(tracks, poses)
    model = model_shutter(before, CONTEXT)
    assert list(found(model)) == ["rolling-shutter"]
    assert found(model)["rolling-shutter"]["axis"] == "xy"[axis]
    assert found(model)["rolling-shutter"]["readout"] == pytest.approx(readout, rel=0.2)
    assert auc(before, poses) < 85 < 92 < auc(model, poses)


def test_shake_between_distant_keyframes_is_corrected_without_a_readout_time():
    tracks, poses = clip(0.85, every=15, seed=1)
    model = model_shutter(refined(tracks, poses), CONTEXT)
    assert found(model)["rolling-shutter"]["readout"] is None
    assert auc(model, poses) > 92


def test_poses_are_less_certain_for_the_shake_that_was_fitted():
    model = model_shutter(refined(*clip(0.85)), CONTEXT)
    as_exact = estimate_uncertainty(replace(model, shutters=None)).pair_deg
    assert 1.05 * as_exact < estimate_uncertainty(model).pair_deg < 5 * as_exact


def test_names_without_numbers_do_not_hide_a_rolling_shutter():
    tracks, poses = clip(0.85)
    model = model_shutter(refined(replace(tracks, names=tuple("abcdefghijklmnopqrst")), poses), CONTEXT)
    assert found(model)["rolling-shutter"]["readout"] is None
    assert auc(model, poses) > 85


@pytest.mark.parametrize("zoom", [0.0, 0.1])
def test_zoom_stays_beside_a_rolling_shutter_only_if_it_is_real(zoom):
    tracks, poses = clip(0.85, zoom=zoom)
    model = model_shutter(refined(tracks, poses, with_zoom=True), CONTEXT)
    assert bool(model.intrinsics.offset_sigma[0, FOCAL]) == bool(zoom)
    assert auc(model, poses) > 90


@pytest.mark.parametrize(("readout", "codes"), [(0.0, {"stabilised"}), (0.6, {"stabilised", "rolling-shutter"})])
def test_moving_principal_point_is_followed(readout, codes):
    tracks, poses = clip(readout, centre_px=12)
    before = refined(tracks, poses)
    model = model_shutter(before, CONTEXT)
    assert set(found(model)) == codes
    assert auc(before, poses) < 80 < 92 < auc(model, poses)


def test_global_shutter_is_left_alone():
    model = refined(*clip())
    assert model_shutter(model, CONTEXT) is model


@pytest.mark.parametrize(
    ("zoom", "params"), [(0.1, (520, 520, 320, 240, 0, 0, 0, 0)), (0.0, (520, 535, 320, 240, 0.05, 0, 0.02, -0.02))]
)
def test_wrong_known_lens_is_not_taken_for_a_rolling_shutter(zoom, params):
    model = refined(*clip(zoom=zoom), camera=Camera(1, "OPENCV", 640, 480, params))
    assert model_shutter(model, CONTEXT) is model


def test_user_can_hold_the_camera_as_it_is():
    model = refined(*clip(0.85, centre_px=12), camera=replace(NEARLY_TRUE, model_is_named=True))
    assert model_shutter(model, replace(CONTEXT, options=Options(rolling_shutter=False))) is model


def test_written_model_keeps_the_correction_the_observations_and_the_keypoints_of_its_database(tmp_path):
    tracks, poses = clip(0.85)
    database = write_database(tmp_path / "database.db", tracks)
    report = reconstruct(database, tmp_path / "out")
    assert report.status == "ok"
    assert against(tmp_path / "out", tracks, poses).auc(5) > 92
    assert report.num_observations > 0.99 * tracks.num_obs
    model = pycolmap.Reconstruction(tmp_path / "out")
    with pycolmap.Database.open(database) as stored:
        for image_id, image in model.images.items():
            np.testing.assert_array_equal([point.xy for point in image.points2D], stored.read_keypoints(image_id))
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() == pytest.approx(report.mean_error_px)
    assert pycolmap.triangulate_points(model, database, tmp_path, tmp_path).num_points3D() > 0.8 * report.num_points


def test_only_the_rolling_camera_is_corrected_beside_another_and_a_view_without_a_pose():
    rolling, poses = clip(0.85)
    still = clip()[0]
    view, track, xy = (
        np.concatenate([getattr(rolling, name)[rolling.view < 12], getattr(still, name)[still.view >= 12]])
        for name in ("view", "track", "xy")
    )
    tracks = assemble(Path("test"), view, track, xy, rolling.num_views, rolling.num_tracks)
    cameras = (NEARLY_TRUE, replace(NEARLY_TRUE, camera_id=2))
    tracks = replace(tracks, names=rolling.names, cameras=cameras, camera_idx=(np.arange(20) >= 12).astype(int))
    model = Model.without_poses(tracks, Calibration.of(tracks, {1, 2})).with_poses(poses.only(np.arange(20) != 5), 12.0)
    model = model_shutter(refine(model, CONTEXT), CONTEXT)
    assert [f.figures["camera_id"] for f in model.findings if f.code == "rolling-shutter"] == [1]
    assert not model.shutter_shifts[tracks.view >= 12].any()
    assert np.isfinite(model.shutter_shifts).all()
    assert np.nanmedian(model.structure.errors_px) < 0.4
