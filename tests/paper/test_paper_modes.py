import json
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from gasfm_cli import InputError, ReconstructionError, evaluate, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.triangulation import reprojection_errors_px, triangulate_dlt
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.network.batch import make_batch
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import features_of
from gasfm_cli.network.heads import Prediction
from gasfm_cli.network.losses import ranking_errors, reprojection_loss
from gasfm_cli.network.recurrent import solve as recurrent
from gasfm_cli.network.weights_header import shipped_weights
from gasfm_cli.optim.ray_solver import Solver
from gasfm_cli.paper import recipe as paper
from gasfm_cli.paper import tuning, verdict
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Frames, Poses
from gasfm_cli.scene.tracks import Rig
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.windows.solve import DESCENT, mirrored, positions_for
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Options
from gasfm_cli.sfm.register.checks import check_poses
from gasfm_cli.strategies.predictors import load_predictor, shipped_predictor
from tests.scenes import against, arc, as_matrix, cloud, observe

POSES = arc(10, 50)
TRACKS = observe(POSES, cloud(80))


def projective_errors(folder, tracks):
    with np.load(folder / "projective.npz") as result:
        assert (result["P"].shape, result["X"].shape) == ((tracks.num_views, 3, 4), (tracks.num_tracks, 4))
        projected = np.einsum("kab,kb->ka", result["P"][tracks.view], result["X"][tracks.track])
    return np.linalg.norm(projected[:, :2] / projected[:, 2:] - tracks.xy, axis=1)


def test_paper_strategy_solves_a_small_scene(tmp_path):
    assert reconstruct(TRACKS, tmp_path, strategy="paper").method == "paper"
    assert against(tmp_path, TRACKS, POSES).auc(5) > 95


@pytest.mark.parametrize("strategy", ["windows", "paper"])
def test_projective_run_fits_exact_tracks_exactly(tmp_path, strategy):
    tracks = observe(POSES, cloud(80), noise_px=0)
    tracks = tracks.select((tracks.track != 3) | (tracks.view == 0))
    np.savez(tmp_path / "in.npz", M=as_matrix(tracks), Ns=np.tile(np.eye(3), (10, 1, 1)))
    report = reconstruct(tmp_path / "in.npz", tmp_path / "out", projective=True, strategy=strategy)
    errors = projective_errors(tmp_path / "out", tracks)
    assert (report.status, np.flatnonzero(np.isnan(errors)).tolist()) == (
        "ok",
        np.flatnonzero(tracks.track == 3).tolist(),
    )
    assert np.nanmax(errors) < 1e-2
    assert "started from" in report.notes[-1]
    assert evaluate(tmp_path / "out", tmp_path / "in.npz").reprojection_error_px == pytest.approx(
        np.nanmean(errors), abs=1e-6
    )


def test_projective_run_takes_cameras_that_no_calibration_fits(tmp_path):
    warps = np.eye(3) + np.random.default_rng(0).uniform(-1, 1, (10, 3, 3)) * [
        [0.3, 0.3, 50],
        [0.3, 0.3, 50],
        [2e-4, 2e-4, 0],
    ]
    warped = np.einsum("kab,kb->ka", warps[TRACKS.view], np.column_stack([TRACKS.xy, np.ones(TRACKS.num_obs)]))
    tracks = replace(TRACKS, xy=warped[:, :2] / warped[:, 2:], cameras=(guessed_camera(1, 1200, 900),))
    assert reconstruct(tracks, tmp_path, projective=True).registered == 10
    assert projective_errors(tmp_path, tracks).mean() < 0.45


def test_fine_tuning_lowers_the_error_and_leaves_the_weights_alone():
    rays, before = unproject(TRACKS), shipped_weights().read_bytes()
    options = Options(shipped_weights(), strategy="paper", fine_tune=40)

    def error(predictor):
        cameras = predictor.predict([rays])[0].solution.cameras
        return reprojection_errors_px(rays, cameras, triangulate_dlt(rays, cameras)).mean()

    original = load_predictor(options)
    start = error(original)
    assert error(tuning.tuned(original, [rays], options, Stages())) < 0.7 * start
    assert (error(original), shipped_weights().read_bytes()) == (start, before)


@pytest.mark.parametrize("rate", [1e-4, 3e-2])
def test_fine_tuning_never_makes_the_recurrent_network_fit_worse(monkeypatch, rate):
    monkeypatch.setattr(recurrent, "NUM_STARTS", 1)
    rays, losses = unproject(TRACKS), []
    original = load_predictor(Options(strategy="paper", fine_tune=10, device="cpu"))
    tuned = original.optimized([rays], 10, lambda _: rate, losses.append)
    before, after = (recurrent.best_estimate(own.network, rays, 0, own.device).error for own in (original, tuned))
    assert (len(losses), after <= before) == (10, True)


def test_included_network_alone_closes_a_ring(monkeypatch):
    monkeypatch.setattr(recurrent, "NUM_STARTS", 2)
    ring = arc(30, 348)
    points = cloud(400)
    faces_view = ring.centres[:, :2] @ points[:, :2].T > 0.7 * 5 * np.linalg.norm(points[:, :2], axis=1)
    poses = paper.infer_poses(
        unproject(observe(ring, points, visible=faces_view)), load_predictor(Options(strategy="paper"))
    )
    assert so3.errors_deg(poses.rotations, ring.rotations).mean() < 3


@pytest.mark.parametrize(("architecture", "rates"), [("gasfm", [2e-6, 5e-5, 1e-4, 1e-4]), ("dpesfm", [1e-3] * 4)])
def test_fine_tuning_follows_the_authors_rates(architecture, rates):
    predictor = Mock(config=NetworkConfig(architecture))
    tuning.tuned(predictor, [unproject(TRACKS)], Options(fine_tune=1000), Stages())
    rate_at = predictor.optimized.call_args.args[2]
    assert [rate_at(step) for step in (0, 24, 49, 999)] == pytest.approx(rates)


def test_default_strategy_starts_from_the_fine_tuned_network_for_whole_scenes(tmp_path):
    report = reconstruct(TRACKS, tmp_path, fine_tune=3)
    assert "optimise network" in report.seconds
    assert ({view.origin for view in report.views}, report.windows) == ({"network"}, [])
    assert "Start 1 of 1 wins" in (tmp_path / "gasfm.log").read_text()
    assert against(tmp_path, TRACKS, POSES).auc(5) > 95


def test_default_strategy_turns_to_windows_if_the_whole_scene_is_posed_wrongly(tmp_path, monkeypatch):
    shuffled = POSES[np.random.default_rng(0).permutation(10)]
    lost = Poses(shuffled.rotations, 0 * shuffled.centres)
    monkeypatch.setattr("gasfm_cli.strategies.solve.infer_poses", lambda rays, predictor: lost)
    report = reconstruct(TRACKS, tmp_path, weights=shipped_weights(whole_scenes=True))
    assert report.windows
    assert against(tmp_path, TRACKS, POSES).auc(5) > 95


def test_weights_for_windows_are_fine_tuned_on_windows(tmp_path):
    report = reconstruct(TRACKS, tmp_path, weights=shipped_weights(), fine_tune=3)
    assert "optimise network" in report.seconds
    assert report.windows
    assert against(tmp_path, TRACKS, POSES).auc(5) > 95


def test_single_scene_defaults_are_the_papers():
    recipe = tuning.SINGLE_SCENE["single-scene"]
    assert (recipe.network, recipe.steps) == (NetworkConfig(num_layers=9), 100_000)
    assert [recipe.rate_at(step / 100_000) for step in (1_250, 2_500, 37_500)] == pytest.approx([5e-5, 1e-4, 1e-5])


def test_single_scene_recovery_solves_a_scene_from_random_weights(tmp_path):
    state = torch.random.get_rng_state()
    reconstruct(TRACKS, tmp_path, strategy="single-scene-compact", fine_tune=150)
    assert against(tmp_path, TRACKS, POSES).auc(5) > 95
    assert torch.equal(state, torch.random.get_rng_state())


def test_depth_reversed_minimum_of_the_paper_strategy_is_refused(tmp_path, monkeypatch):
    poses = arc(10, 30, radius=12.0)  # from this far, the twin fits within the inlier threshold too
    tracks = observe(poses, cloud(80))
    solver = Solver(unproject(tracks))
    twin = solver.solve(positions_for(solver, mirrored(solver.rays, poses.rotations)), DESCENT)
    monkeypatch.setattr(paper, "infer_poses", lambda *_: Poses.from_matrices(twin.cameras))
    with pytest.raises(ReconstructionError, match="wrong minimum"):
        reconstruct(tracks, tmp_path, strategy="paper")


def test_paper_strategy_gives_uncertainties_and_doubts_wrong_intrinsics(tmp_path):
    tracks = observe(POSES, cloud(200))
    report = reconstruct(tracks, tmp_path / "right", strategy="paper")
    assert (report.status, report.warnings) == ("ok", [])
    assert all(view.rotation_uncertainty_deg < 0.2 for view in report.views)
    focal_x, focal_y, *centre = tracks.cameras[0].params
    wrong = replace(tracks.cameras[0], params=(1.4 * focal_x, 1.4 * focal_y, *centre))
    report = reconstruct(replace(tracks, cameras=(wrong,)), tmp_path / "wrong", strategy="paper")
    assert (report.status, report.doubts[0].kind) == ("doubtful", "lens")


def test_poses_short_of_the_optimum_are_doubted():
    poses = arc(10, 30, radius=12.0)
    turned = so3.exp(np.array([[0.0, 0.0, 0.08]] + [[0.0, 0.0, 0.0]] * 9))
    tracks = observe(poses, cloud(80))
    model = Model.without_poses(tracks, Calibration.of(tracks))
    context = Context(shipped_predictor(), Options(max_error_px=20.0))
    for rotations, is_doubted in ((poses.rotations, False), (turned @ poses.rotations, True)):
        judged = verdict.with_verdict(check_poses(model, Poses(rotations, poses.centres), 20.0), context)
        assert ("not-at-optimum" in [finding.code for finding in judged.findings]) == is_doubted


def test_paper_strategy_says_that_it_ignores_a_rig(tmp_path):
    cameras = (TRACKS.cameras[0], replace(TRACKS.cameras[0], camera_id=2))
    frames = Frames({1: Rig(1, 1, {2: None})}, np.arange(10) // 2 + 1, np.ones(10, int))
    tracks = replace(TRACKS, cameras=cameras, camera_idx=np.arange(10) % 2, frames=frames)
    (warning,) = reconstruct(tracks, tmp_path, strategy="paper").warnings
    assert "ignores the rig" in warning


def test_scene_behind_its_cameras_does_not_rank_as_good():
    batch = make_batch([features_of(unproject(TRACKS), NetworkConfig())], torch.device("cpu"))
    behind = Prediction(torch.eye(3, 4).expand(10, 3, 4), torch.tensor([0, 0, -1e-3]).expand(80, 3))
    observed = torch.zeros(TRACKS.num_obs, 2)
    assert reprojection_loss(behind, batch.graph, observed) < 0.01
    assert ranking_errors(behind, batch.graph, observed).min() > 1


def test_weights_with_the_wrong_head_are_refused(tmp_path):
    with pytest.raises(InputError, match="are projective"):
        reconstruct(TRACKS, tmp_path, weights=shipped_weights(projective=True))
    with pytest.raises(InputError, match="are Euclidean"):
        reconstruct(TRACKS, tmp_path, weights=shipped_weights(), projective=True, strategy="paper")


def test_projective_files_train_and_evaluate(cli, tmp_path):
    (tmp_path / "data").mkdir()
    np.savez(tmp_path / "data/a.npz", M=as_matrix(TRACKS), Ns=np.tile(np.eye(3), (10, 1, 1)))
    status, printed = cli("train", "--data", tmp_path / "data", "--out", tmp_path / "run", "--steps", 2)
    assert (status, "projective GASFM" in printed, "Ns does not give zero mean" in printed) == (0, True, True)
    cli(
        "evaluate",
        "--data",
        tmp_path / "data",
        "--weights",
        tmp_path / "run/best.safetensors",
        "--json",
        tmp_path / "e.json",
    )
    (scene,) = json.loads((tmp_path / "e.json").read_text())["scenes"]
    assert scene["adjusted"]["reprojection_error_px"] < 0.4 < scene["inference"]["reprojection_error_px"]
