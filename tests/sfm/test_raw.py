"""Raw generated scenes, the optional heads, and what the search does with them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import mannwhitneyu

from gasfm_cli import InputError, read_tracks, reconstruct, train
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.config import COMPACT
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights import load_weights, save_weights, with_heads_of
from gasfm_cli.network.weights_header import read_config, shipped_weights
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.initialize.focal_guesses import with_network_focal
from gasfm_cli.sfm.initialize.windows.plan import choose_keyframes, plan_keyframe_windows, some_windows
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.checks import check_poses
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.training import flaws
from gasfm_cli.training.export import generate_folder
from gasfm_cli.training.generator import SceneOptions
from tests.scenes import against, arc, cloud, generated, observe

CPU = torch.device("cpu")
BRIEF = "batch_size = 4\nvalidation_samples = 4\nwarmup_steps = 1\n"


def corrupted(tracks, rate, seed):
    rng = np.random.default_rng(seed)
    moved = (rng.random(tracks.num_obs) < rate) & (np.bincount(tracks.track)[tracks.track] > 2)
    anywhere = rng.uniform(tracks.xy.min(axis=0), tracks.xy.max(axis=0), tracks.xy.shape)
    return replace(tracks, xy=np.where(moved[:, None], anywhere, tracks.xy)), moved


@pytest.fixture
def headless(tmp_path):
    save_weights(with_heads_of(load_weights(shipped_weights()), COMPACT), tmp_path / "headless.safetensors")
    return tmp_path / "headless.safetensors"


@pytest.mark.parametrize("seed", range(12))
def test_raw_scene_is_labelled_as_the_true_poses_see_it(seed):
    scene, truth = flaws.make_raw(generated(seed=seed % 3), np.random.default_rng(seed))
    np.testing.assert_allclose(unproject(scene.tracks).rays, scene.rays.rays, atol=1e-9)
    factors = generated(seed=seed % 3).rays.focal_px / scene.rays.focal_px
    if not scene.tracks.cameras[0].known:
        np.testing.assert_allclose(np.log(factors), truth.log_focal)
        assert np.abs(truth.log_focal).max() <= np.log(3) + 1e-9
        return
    view, points = scene.rays.view, scene.points[scene.rays.track]
    local = np.einsum("kab,kb->ka", scene.poses.rotations[view], points - scene.poses.centres[view])
    errors = np.linalg.norm(local[:, :2] / local[:, 2:] - scene.rays.rays[:, :2] / scene.rays.rays[:, 2:], axis=1)
    fits = errors * scene.rays.focal_px[view] < flaws.HARMLESS_PX
    assert np.mean(fits == (truth.shows == flaws.TRACKS_POINT)) > 0.99


def test_false_match_on_an_epipolar_line_fits_two_views_but_not_three():
    scene = generated(noise_px=0.0)
    xy = flaws.along_epipolar_lines(scene, 1.0, np.random.default_rng(0))
    place = np.arange(scene.rays.num_obs) - scene.rays.track_start[scene.rays.track]
    moved = (place == 1) & (np.linalg.norm(xy - scene.tracks.xy, axis=1) > 20)
    rays = unproject(replace(scene.tracks, xy=np.where(moved[:, None], xy, scene.tracks.xy)))
    chosen = np.isin(rays.track, rays.track[moved])
    assert triangulate(rays.select(chosen & (place < 2)), scene.poses, 0.5).inliers.mean() > 0.95
    third = rays.select(chosen & (place < 3) & (np.diff(rays.track_start) > 2)[rays.track])
    assert triangulate(third, scene.poses, 0.5).inliers.mean() < 0.7


def test_of_a_track_that_jumps_the_smaller_part_is_false():
    point, copy, nothing = flaws.TRACKS_POINT, flaws.ITS_COPY, flaws.NOTHING
    truth = flaws.Flaws(np.array([point, copy, copy, point, nothing, copy, copy]), np.zeros(0))
    false = truth.false_among(np.arange(7), np.array([0, 0, 0, 1, 1, 2, 2]))
    assert false.tolist() == [True, False, False, True, True, False, False]


def test_tracks_cut_short_keep_their_points():
    scene = generated(noise_px=0.0)
    short = flaws.cut_short(scene, 0.3, np.random.default_rng(0))
    assert 2 <= np.diff(short.rays.track_start).mean() < 0.85 * np.diff(scene.rays.track_start).mean()
    np.testing.assert_allclose(triangulate(short.rays, scene.poses, 1.0).points[:, :3], short.points, atol=1e-4)


def test_generated_raw_folder_keeps_guesses_as_guesses(tmp_path):
    generate_folder(tmp_path, 8, 0, SceneOptions(obs_per_view=100), False, lambda _: None, raw=True)
    assert {read_tracks(folder).cameras[0].known for folder in tmp_path.iterdir()} == {True, False}


@pytest.mark.parametrize("kind", ["orbit", "facade", "drone"])
def test_shipped_weights_find_outliers(kind):
    tracks, moved = corrupted(generated(kind, seed=11).tracks, 0.3, seed=1)
    windows = some_windows(unproject(tracks), 6)
    scores = np.concatenate([p.outlier_scores for p in shipped_predictor().predict([w.core for w in windows])])
    moved = np.concatenate([moved[w.obs[: w.core.num_obs]] for w in windows])
    assert mannwhitneyu(scores[moved], scores[~moved]).statistic / moved.sum() / (~moved).sum() > 0.9


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_shipped_weights_correct_most_of_a_wrong_focal_length(factor):
    errors = []
    for seed, kind in enumerate(["facade", "courtyard", "tabletop", "closeup", "orbit"]):
        scene = generated(kind, seed=20 + seed)
        (camera,) = scene.tracks.cameras
        params = (factor * camera.params[0], *camera.params[2:])
        tracks = replace(scene.tracks, cameras=(replace(camera, model="SIMPLE_PINHOLE", params=params, known=False),))
        rays = Calibration.of(tracks, {camera.camera_id}).measure(tracks)
        intrinsics = with_network_focal(rays, plan_keyframe_windows(rays, cover=2), shipped_predictor())
        errors.append(abs(np.log(intrinsics.focal_px[0] / camera.params[0])))
    assert np.median(errors) < 0.4 * abs(np.log(factor))


def test_network_leaves_a_focal_length_from_exif_alone():
    tracks = generated().tracks
    tracks = replace(tracks, cameras=(replace(tracks.cameras[0], known=False, has_focal_prior=True),))
    rays = Calibration.of(tracks, {1}).measure(tracks)
    assert with_network_focal(rays, plan_keyframe_windows(rays, cover=1), shipped_predictor()) is rays.intrinsics


def test_torch_free_heads_equal_those_of_torch():
    cores = [window.core for window in some_windows(unproject(corrupted(generated().tracks, 0.2, 0)[0]), 3)]
    theirs = TorchPredictor(load_weights(shipped_weights(), fused=False), CPU).predict(cores)
    for a, b in zip(shipped_predictor().predict(cores), theirs, strict=True):
        np.testing.assert_allclose(a.outlier_scores, b.outlier_scores, atol=1e-3)
        np.testing.assert_allclose(a.log_focal, b.log_focal, atol=1e-3)
        assert a.twin_chance == pytest.approx(b.twin_chance, abs=1e-3)


def test_weights_without_heads_suspect_nothing_and_are_never_sure(headless):
    cores = [some_windows(generated().rays, 1)[0].core]
    (plain,), (full,) = (TorchFreePredictor(p, read_config(p)).predict(cores) for p in (headless, shipped_weights()))
    assert not plain.outlier_scores.any()
    assert not plain.log_focal.any()
    assert plain.twin_chance == 1
    np.testing.assert_array_equal(plain.solution.cameras, full.solution.cameras)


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


@pytest.mark.parametrize("mirrored", [False, True])
def test_link_that_holds_from_one_side_only_is_enough(mirrored):
    """The views 0 to 3 see too few points of the others to be held by them, but not the other way round."""
    poses, visible = arc(10, degrees=90), np.zeros((10, 330), bool)
    visible[:4, :100] = visible[4:, 100:300] = visible[2:5, 300:315] = True
    visible[[3, 4, 5], 315:322] = visible[[2, 4, 5], 322:] = True
    tracks = observe(poses, cloud(330), visible=visible[::-1] if mirrored else visible)
    assert check_poses(Model.without_poses(tracks, Calibration.of(tracks)), poses, 4.0).poses.registered.all()


def test_heads_are_added_for_raw_scenes_and_dropped_for_others(headless, tmp_path):
    (tmp_path / "brief.toml").write_text(BRIEF)
    options = {"config": tmp_path / "brief.toml", "steps": 2}
    train(None, tmp_path / "raw", preset="shipped-raw", weights=headless, **options)
    assert read_config(tmp_path / "raw/last.safetensors") == read_config(shipped_weights())
    assert train(None, tmp_path / "raw", steps=3, resume=True).steps == 3
    train(None, tmp_path / "plain", preset="shipped", weights=shipped_weights(), **options)
    assert read_config(tmp_path / "plain/last.safetensors") == replace(COMPACT, off_axis=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projective": True}, "aligned inputs"),
        ({"architecture": "dpesfm"}, "gasfm architecture"),
        ({"weights": shipped_weights(projective=True)}, "another preset"),
    ],
)
def test_heads_on_a_network_that_cannot_have_them_are_refused(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(None, tmp_path / "run", preset="shipped-raw", **options)


def test_raw_flaws_on_given_data_are_refused(tmp_path):
    with pytest.raises(InputError, match="Only generated scenes"):
        train(tmp_path, tmp_path / "run", preset="shipped-raw")
