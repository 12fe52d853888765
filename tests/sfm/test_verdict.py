"""`ok` can be trusted: folds, tracks that move with the camera, doubts, and true causes."""

import json
import sqlite3
from collections import Counter
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import faults
from benchmarks.fault_kinds import FAULTS, as_matched, only_pairs, some_turned
from gasfm_cli import ReconstructionError, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.io.detect import read_reference
from gasfm_cli.optim.bundle.covariance import draw_pose_errors
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.scene import Poses
from gasfm_cli.sfm import pipeline
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.disambiguate import contest
from gasfm_cli.sfm.disambiguate.stage import disambiguate
from gasfm_cli.sfm.register.checks import check_poses
from gasfm_cli.sfm.validate.uncertainty import pair_error_deg
from gasfm_cli.training.generator import SceneOptions, generate_scene, look_along
from tests.scenes import PINHOLE, against, arc, cloud, observe, write_database


def street(seed=0, order=None):
    """Sixteen views along a wall, near whose ends hang two copies of one richly textured thing."""
    rng = np.random.default_rng(seed)
    centres = np.column_stack([np.arange(16) * 1.2, rng.normal(0, 0.15, (16, 2))])
    poses = Poses(so3.exp(rng.normal(0, 0.04, (16, 3))), centres)
    wall, thing = rng.uniform((-4, -2.5, 5), (22, 2.5, 7), (900, 3)), rng.uniform((-1, -1, 4.5), (1, 1, 5.5), (260, 3))
    tracks = observe(poses, np.vstack([wall, *(thing + np.array([x, 0, 0]) for x in (1.5, 16.5))]))
    names = tuple(f"IMG_{i}.jpg" for i in (range(16) if order is None else order))
    return as_matched(replace(tracks, names=names), np.r_[:1160, 900:1160]), poses


@pytest.mark.parametrize(("seed", "shuffled"), [(0, False), (1, True), (2, True)])
def test_repeated_structure_is_unfolded_whatever_the_names(tmp_path, seed, shuffled):
    tracks, poses = street(seed, np.random.default_rng(seed).permutation(16) if shuffled else None)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered) == ("ok", 16)
    assert against(tmp_path, tracks, poses).auc(5) > 95
    assert "copies of one thing" in report.notes[0]


def test_fold_that_no_rival_refutes_is_doubtful_and_names_its_links(tmp_path, monkeypatch):
    monkeypatch.setattr(contest.Contest, "enter", lambda *_: None)
    tracks, _ = street()
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.doubts[0].kind) == ("doubtful", "links")
    assert {image_id for link in report.doubts[0].links for image_id in link} == set(report.doubts[0].image_ids)


def test_clean_capture_builds_no_rival(tmp_path, monkeypatch):
    monkeypatch.setattr(contest, "build_rival", lambda *_: pytest.fail("a rival was built"))
    assert reconstruct(as_matched(observe(arc(12, 120), cloud())), tmp_path).status == "ok"


def ring(share=1.0):
    """Sixty views that look outwards. With a `share` under 1 their path is as long, but does not close."""
    angle = share * np.linspace(0, 2 * np.pi, 60, endpoint=False)
    outwards = np.column_stack([np.cos(angle), np.sin(angle), np.zeros(60)])
    return Poses(look_along(outwards, np.array([0, 0, 1.0]), np.zeros(60)), 10 / share * outwards)


@pytest.mark.parametrize("seed", range(3))
def test_loop_that_the_search_left_open_is_closed(tmp_path, monkeypatch, seed):
    angle, radius, height = np.random.default_rng(seed).uniform((0, 13, -1), (2 * np.pi, 15, 1), (3000, 3)).T
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    tracks = as_matched(observe(ring(), points))

    def from_an_open_loop(model, context):
        return disambiguate(check_poses(model, ring(0.995), context.max_error_px), context)

    monkeypatch.setattr(pipeline, "disambiguate", from_an_open_loop)
    monkeypatch.setattr(contest, "build_rival", lambda *_: pytest.fail("a rival was built"))
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered) == ("ok", 60)
    assert against(tmp_path, tracks, ring()).auc(5) > 95


def drive(wobble=0.008, rest=0):
    """Forwards past near points, towards 60 far ones; the camera stands still for the first `rest` views."""
    rng, steps = np.random.default_rng(0), np.maximum(np.arange(20) - rest, 0)
    poses = Poses(
        so3.exp(rng.normal(0, wobble, (20, 3))), np.column_stack([rng.normal(0, 0.03, (20, 2)), np.arange(20)])
    )[steps]
    near, far = rng.uniform((-8, -4, 4), (8, 2, 40), (900, 3)), rng.uniform((-900, -600, 2000), (900, 0, 3000), (60, 3))
    distance = np.vstack([near, far])[:, 2] - poses.centres[:, 2:]
    return observe(poses, np.vstack([near, far]), visible=(distance > 3) & ((distance < 15) | (distance > 1000))), poses


def with_still_tracks(tracks, count, top):
    rng = np.random.default_rng(1)
    track, view = np.nonzero(rng.random((count, tracks.num_views)) < 0.8)
    xy = rng.uniform((0, top), (1200, 900), (count, 2))[track] + rng.normal(0, 0.3, (len(view), 2))
    parts = {"view": view, "track": track + tracks.num_tracks, "xy": xy}
    joined = {name: np.concatenate([getattr(tracks, name), part]) for name, part in parts.items()}
    return replace(tracks, **joined, num_tracks=tracks.num_tracks + count)


@pytest.mark.parametrize("kind", ["bonnet", "turntable"])
def test_tracks_that_move_with_the_camera_are_left_out_and_told(tmp_path, kind):
    tracks, poses = drive() if kind == "bonnet" else (observe(arc(12, 120), cloud(200)), arc(12, 120))
    report = reconstruct(with_still_tracks(tracks, 150, top=780 if kind == "bonnet" else 0), tmp_path)
    assert report.status == "ok"
    assert "Left out 150 tracks that stay in place" in report.notes[0]
    assert against(tmp_path, tracks, poses).auc(5) > 95


@pytest.mark.parametrize(("wobble", "rest"), [(0.0, 0), (0.008, 8)], ids=["distant points", "camera at rest"])
def test_still_tracks_of_the_scene_are_kept(tmp_path, wobble, rest):
    tracks, poses = drive(wobble, rest)
    report = reconstruct(tracks, tmp_path)
    assert (report.registered, report.notes) == (20, [])
    assert errors_deg(read_reference(tmp_path).poses.rotations, poses.rotations).max() < 0.05


def test_wrong_known_intrinsics_are_doubtful_written_and_fail_only_if_strict(cli, tmp_path):
    wrong = replace(PINHOLE, params=(1400.0, 1400.0, 600.0, 450.0))
    write_npz(tmp_path / "tracks.npz", replace(observe(arc(10, 60, 4), cloud()), cameras=(wrong,)))
    status, printed = cli("reconstruct", tmp_path / "tracks.npz", "--out", tmp_path / "a")
    assert status == 0
    assert printed.index("Doubtful: Other intrinsics") < printed.index("Views: all") < printed.index("Remedy: ")
    assert "Warning" not in printed
    assert cli("reconstruct", tmp_path / "tracks.npz", "--out", tmp_path / "b", "--strict")[0] == 1
    assert json.loads((tmp_path / "b/report.json").read_text())["status"] == "doubtful"
    assert (
        cli("reconstruct", tmp_path / "tracks.npz", "--out", tmp_path / "c", "--strict", "--refine-intrinsics")[0] == 0
    )


@pytest.mark.parametrize("seed", range(3))
def test_turned_images_that_share_a_camera_are_named(tmp_path, seed):
    rng = np.random.default_rng(seed)
    report = reconstruct(some_turned(generate_scene(rng, SceneOptions("facade", 14)), rng), tmp_path)
    assert report.status != "ok"
    assert any("size" in warning for warning in report.warnings)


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


def test_loosely_fixed_poses_are_doubtful(tmp_path):
    report = reconstruct(observe(arc(6, 8), cloud(25, size=(0.8, 0.8, 0.8)), noise_px=1.0), tmp_path)
    assert (report.status, report.doubts[0].kind) == ("doubtful", "uncertainty")


def test_one_loose_view_is_left_out_in_place_of_a_doubt(tmp_path):
    poses, points = arc(24, 90), np.vstack([cloud(200), cloud(14, 1, size=(0.05, 0.05, 0.02))])
    visible = np.ones((24, 214), bool)
    visible[11, :200] = False
    report = reconstruct(observe(poses, points, noise_px=0.5, visible=visible), tmp_path)
    assert (report.status, report.doubts) == ("partial", [])
    assert [(view.image_id, view.reason_code) for view in report.views if view.reason] == [(12, "uncertain-view")]


def test_warnings_name_their_component_once(tmp_path):
    visible = (np.arange(60) % 2 == 0) == (np.arange(12) < 6)[:, None]
    poses = arc(6, 8)[np.tile(np.arange(6), 2)]
    report = reconstruct(observe(poses, cloud(60, size=(0.8, 0.8, 0.8)), noise_px=1.0, visible=visible), tmp_path)
    assert [warning.startswith("In components/1: ") for warning in report.warnings] == [False, True]
    assert [doubt.component for doubt in report.doubts] == [0, 1]


def test_matches_without_a_track_of_three_views_are_named(scene, tmp_path):
    with pytest.raises(ReconstructionError, match="no track spans three views"):
        reconstruct(only_pairs(scene, None), tmp_path / "out")


@pytest.mark.parametrize(("change", "cause"), [("DELETE FROM", "No pair has been"), ("UPDATE", "rejected every pair")])
def test_raw_matches_are_used_where_none_is_verified(tmp_path, change, cause):
    poses = arc(8)
    tracks = replace(observe(poses, cloud()), cameras=(guessed_camera(1, 1200, 900),))
    with closing(sqlite3.connect(write_database(tmp_path / "database.db", tracks))) as database, database:
        database.execute("INSERT INTO matches SELECT pair_id, rows, cols, data FROM two_view_geometries")
        database.execute(f"{change} two_view_geometries {'SET rows = 0, config = 1' * (change == 'UPDATE')}")
    report = reconstruct(tmp_path / "database.db", tmp_path / "out")
    assert cause in report.notes[0]
    assert against(tmp_path / "out", tracks, poses).auc(5) > 95


def test_no_fault_in_a_slice_of_the_benchmark_passes_silently():
    outcomes = Counter(faults.try_input(0, number).outcome for number in range(2 * len(FAULTS)))
    assert outcomes[faults.SILENT] == 0
    assert outcomes[faults.NEEDLESS] <= 1
    assert outcomes[faults.RIGHT] >= len(FAULTS)
