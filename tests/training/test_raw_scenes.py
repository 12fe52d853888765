"""Raw generated scenes, and the heads that are trained on them."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks, train
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.config import COMPACT
from gasfm_cli.network.weights_header import read_config, shipped_weights
from gasfm_cli.training import flaws
from gasfm_cli.training.export import generate_folder
from gasfm_cli.training.generator import SceneOptions
from tests.scenes import generated

BRIEF = "batch_size = 4\nvalidation_samples = 4\nwarmup_steps = 1\n"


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
