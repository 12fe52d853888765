"""The search for first poses, among outliers and wrong minima."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.geometry.camera.terms import CX
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.optim.ray_solver import Solver
from gasfm_cli.sfm.initialize import search
from gasfm_cli.sfm.initialize.stage import in_order_of_first_view
from gasfm_cli.sfm.initialize.windows import predict
from gasfm_cli.sfm.initialize.windows import solve as solve_window
from gasfm_cli.sfm.initialize.windows.plan import choose_keyframes
from tests.scenes import against, arc, cloud, observe, write_database
from tests.sfm.inputs import assert_right, corrupted, guessed, with_intrinsics


def test_ordering_keeps_every_track_whole():
    def contents(tracks):
        rows = np.column_stack([tracks.view, tracks.keypoint_idx, tracks.xy])
        return [part.tolist() for part in np.split(rows, np.flatnonzero(np.diff(tracks.track)) + 1)]

    tracks = observe(arc(9), cloud(200), visible=np.random.default_rng(0).random((9, 200)) < 0.5)
    keypoints, keypoint_idx = tracks.all_keypoints()
    tracks = replace(tracks, keypoints=keypoints, keypoint_idx=keypoint_idx).select(tracks.track % 7 > 0)
    ordered = in_order_of_first_view(tracks)
    assert contents(ordered) == sorted(contents(tracks), key=lambda track: track[0][0])
    assert np.unique(ordered.track).tolist() == list(range(ordered.num_tracks))


def test_outliers_are_rejected_and_true_observations_taken_back(tmp_path):
    poses = arc(14, 100)
    tracks, rng = observe(poses, cloud()), np.random.default_rng(0)
    wrong = rng.random(tracks.num_obs) < 0.3
    tracks = replace(tracks, xy=np.where(wrong[:, None], rng.uniform(0, 900, tracks.xy.shape), tracks.xy))
    report = reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses, auc=97)
    assert report.num_observations == pytest.approx((~wrong).sum(), rel=0.01)


@pytest.mark.parametrize(("degrees", "radius"), [(25, 5), (60, 10), (25, 8), (25, 20)])
def test_windows_that_are_all_wrong_alike_do_not_make_the_model(tmp_path, monkeypatch, degrees, radius):
    def depth_reversed(window, prediction, max_error_px, twin):
        solver, right = Solver(window.core), solve_window.solve_window(window, prediction, max_error_px)
        start = solve_window.positions_for(solver, solve_window.mirrored(window.core, right.poses.rotations))
        return solve_window.polish(window, solver.solve(start, solve_window.DESCENT).cameras, "network", max_error_px)

    monkeypatch.setattr(predict, "solve_window", depth_reversed)
    poses = arc(10, degrees, radius)
    tracks = observe(poses, cloud())
    reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses, auc=80)


@pytest.mark.parametrize("seed", range(3))
def test_outlier_scores_spare_two_view_geometry(seed, headless, tmp_path):
    poses = arc(16, degrees=90)
    tracks, _ = corrupted(observe(poses, cloud(seed=seed)), 0.25, seed)
    for name, weights in (("with", None), ("without", headless)):
        report = reconstruct(tracks, tmp_path / name, weights=weights)
        assert (report.status, "two-view" in report.seconds) == ("ok", name == "without")
        assert against(tmp_path / name, tracks, poses).auc(1) > 85


@pytest.mark.parametrize("seed", range(3))
def test_sparse_video_with_outliers_is_thinned_and_keeps_its_views(seed, tmp_path):
    poses = arc(120, degrees=25)
    clean = observe(poses, cloud(18, seed))
    tracks, _ = corrupted(clean, 0.3, seed)
    keyframes = [len(np.unique(choose_keyframes(unproject(own)))) for own in (clean, tracks)]
    assert keyframes[1] < 2 * keyframes[0] < 120
    assert reconstruct(tracks, tmp_path).registered >= 118


@pytest.mark.parametrize("seed", range(2))
def test_near_misses_that_every_start_leaves_end_the_search(seed, tmp_path):
    poses = arc(18, degrees=90)
    tracks = observe(poses, cloud(200, seed))
    rng = np.random.default_rng(seed)
    is_off = rng.random((tracks.num_obs, 1)) < 0.12
    tracks = replace(tracks, xy=tracks.xy + is_off * rng.normal(0, 6, tracks.xy.shape))
    reconstruct(write_database(tmp_path / "matches.db", tracks), tmp_path / "out")
    assert "of 3 wins" in (tmp_path / "out/gasfm.log").read_text()
    assert against(tmp_path / "out", tracks, poses).auc(5) > 90


def test_start_whose_principal_point_leaves_the_image_is_grown_again_with_it_held(tmp_path, monkeypatch):
    grow = search.register_remaining

    def drifting(model, *arguments):
        model = grow(model, *arguments)
        terms = model.intrinsics.terms.copy()
        terms[:, CX] += 2000 * (model.intrinsics.prior_sigma[:, CX] > 0)
        return model.with_intrinsics(replace(model.intrinsics, terms=terms))

    monkeypatch.setattr(search, "register_remaining", drifting)
    tracks, poses = with_intrinsics("SIMPLE_PINHOLE", 900, 600, 450)
    report = reconstruct(guessed(tracks), tmp_path)
    assert (report.status, report.cameras[0].params[1:3]) == ("ok", [600, 450])
    assert_right(tmp_path, tracks, poses)
