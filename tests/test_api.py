"""The public functions check what a program gives them."""

import inspect
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

import gasfm_cli
from gasfm_cli import Camera, InputError, Tracks, evaluate, read_tracks, reconstruct
from tests.scenes import write_database

FUNCTIONS = [value for name in gasfm_cli.__all__ if inspect.isfunction(value := getattr(gasfm_cli, name))]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("wrong", [[1], b"bytes", "a\0b", np.zeros(2)])
def test_every_argument_of_a_wrong_type_is_named(function, wrong, tmp_path):
    parameters = inspect.signature(function).parameters
    required = {name: tmp_path / name for name, parameter in parameters.items() if parameter.default is parameter.empty}
    for name in parameters:
        with pytest.raises(InputError, match=f"`{name}`"):
            function(**required | {name: wrong})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("keywords", [{"overwrite": "no"}, {"seed": 1.5}, {"max_error_px": "4"}, {"strategy": None}])
def test_values_that_only_look_right_are_refused(track_file, tmp_path, keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        reconstruct(track_file, tmp_path / "out", **keywords)


CHANGES = {
    "view": lambda view: view + 1,
    "track": lambda track: track - 1,
    "xy": lambda xy: xy.T,
    "num_tracks": float,
    "cameras": lambda cameras: (cameras[0].params,),
    "camera_idx": lambda camera_idx: camera_idx + 100,
    "image_ids": np.ones_like,
    "names": lambda names: names[1:],
    "keypoints": lambda keypoints: keypoints[1:],
    "keypoint_idx": lambda keypoint_idx: keypoint_idx + 10_000,
    "pairs": lambda pairs: replace(pairs, views=pairs.views + 1),
}


@pytest.mark.parametrize("field", CHANGES)
def test_tracks_whose_arrays_do_not_fit_are_refused(scene, tmp_path, field):
    write_database(tmp_path / "database.db", scene.tracks)
    tracks = read_tracks(tmp_path / "database.db")
    with pytest.raises(InputError, match=field):
        reconstruct(replace(tracks, **{field: CHANGES[field](getattr(tracks, field))}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_tracks_made_by_hand_may_have_any_order_and_types(scene, tmp_path):
    usual = scene.tracks
    order = np.random.default_rng(0).permutation(usual.num_obs)
    by_hand = Tracks(
        view=usual.view[order].astype(np.uint8),
        track=usual.track[order].tolist(),
        xy=usual.xy[order].tolist(),
        num_tracks=usual.num_tracks,
        cameras=[Camera(own.camera_id, own.model, own.width, own.height, list(own.params)) for own in usual.cameras],
        camera_idx=usual.camera_idx.tolist(),
        image_ids=usual.image_ids.tolist(),
        names=list(usual.names),
    )
    report = reconstruct(by_hand, tmp_path / "by-hand", seed=np.int64(0), max_error_px=np.float32(4), text=0)
    assert report.mean_error_px == pytest.approx(reconstruct(usual, tmp_path / "usual").mean_error_px)


def test_report_and_evaluation_name_the_same_two_means(scene, tmp_path):
    report = reconstruct(scene.tracks, tmp_path / "out")
    evaluation = evaluate(tmp_path / "out", tmp_path / "out")
    model = pycolmap.Reconstruction(tmp_path / "out")
    errors_px = [
        np.linalg.norm(image.project_point(model.point3D(point.point3D_id).xyz) - point.xy)
        for image in model.images.values()
        for point in image.get_observation_points2D()
    ]
    for result in (report, evaluation):
        assert result.mean_error_over_observations_px == pytest.approx(np.mean(errors_px))
        assert result.mean_error_over_points_px == pytest.approx(report.mean_error_px)
    assert evaluation.reprojection_error_px == pytest.approx(np.mean(errors_px))
    assert report.mean_error_px != pytest.approx(np.mean(errors_px))
