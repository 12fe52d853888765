"""Programs written against the names, keywords and fields of a released version keep working."""

import inspect
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pycolmap
import pytest

import gasfm_cli
from gasfm_cli import evaluate, export_model, read_tracks, reconstruct, train

NAMES = [
    *("Evaluation", "GasfmError", "InputError", "ReconstructionError", "Report", "Tracks", "TrainResult"),
    *("evaluate", "read_tracks", "reconstruct", "train"),
    *("ExportResult", "export_model"),  # since f8815de
]

# In each list of names, those after the | came with f8815de. The rest were in 14a9b6b.
PARAMETERS = {  # those given by position, and the optional keywords
    "reconstruct": (
        "source out",
        "weights strategy device seed intrinsics projective fine_tune max_error_px images text overwrite"
        " | principal_point camera camera_per_image rig quality masks gps cluster",
    ),
    "evaluate": ("model reference", "robust"),
    "train": ("data out", "preset config steps seed weights architecture projective resume device"),
    "read_tracks": ("path", "camera camera_per_image encoding | rig"),
    "export_model": ("| model images out", "| format overwrite"),
}
ATTRIBUTES = {
    "Report": "status method num_views registered num_points num_observations mean_error_px views components cameras"
    " windows notes warnings seconds files to_json reasons | doubts scale_from georeference",
    "Report.views": "image_id name component origin reason | rotation_uncertainty_deg position_uncertainty",
    "Report.cameras": "camera_id model params focal_px input_focal_px estimated",
    "Report.windows": "image_ids origin inlier_share",
    "Report.doubts": "| kind cause remedy image_ids links component",
    "Report.georeference": "| origin num_priors num_outliers horizontal_error_m vertical_error_m adjusted",
    "Evaluation": "registered num_views reprojection_error_px rotation_error_deg position_error"
    " relative_position_error auc matched_by similarity of to_json rows",
    "Evaluation.rotation_error_deg": "mean median worst of",
    "Tracks": "view track xy num_tracks cameras camera_idx image_ids names keypoints keypoint_idx notes"
    " num_views num_obs select all_keypoints of_views | pairs frames priors usable_frames",
    "Tracks.cameras": "camera_id model width height params known | has_focal_prior model_is_named",
    "Tracks.pairs": "| views matches fundamental verified strength select renumbered",
    "Tracks.frames": "| rigs frame_ids rig_ids has_several_cameras",
    "Tracks.frames.rigs": "| rig_id ref_camera_id others",
    "Tracks.priors": "| position sigma gravity is_geodetic origin",
    "TrainResult": "steps error_name first_error best_error skipped_steps",
    "ExportResult": "| names num_points notes warnings",
}


def listed(names):
    return names.replace("|", " ").split()


def missing(value, kind):
    return [name for name in listed(ATTRIBUTES[kind]) if not hasattr(value, name)]


def test_every_released_name_is_exported():
    assert set(NAMES) <= set(gasfm_cli.__all__)
    assert [getattr(gasfm_cli, name).__name__ for name in NAMES] == NAMES


def test_errors_keep_their_base_and_exit_status():
    errors = (gasfm_cli.GasfmError, gasfm_cli.InputError, gasfm_cli.ReconstructionError)
    assert all(issubclass(error, gasfm_cli.GasfmError) for error in errors)
    assert [error("why").exit_status for error in errors] == [1, 2, 1]
    assert [str(error("why")) for error in errors] == ["why"] * 3


@pytest.mark.parametrize("name", PARAMETERS)
def test_every_released_parameter_binds(name):
    signature = inspect.signature(getattr(gasfm_cli, name))
    positional, keywords = map(listed, PARAMETERS[name])
    assert signature.bind(*positional).arguments == {name: name for name in positional}
    assert signature.bind(**dict.fromkeys(positional + keywords)).arguments.keys() == {*positional, *keywords}


@pytest.fixture
def located_database(f8815de):
    """The stored database, with a position prior in metres for each image."""
    model = pycolmap.Reconstruction("photo-model")
    with pycolmap.Database.open("photo-model/database.db") as database:
        for image in model.images.values():
            prior = pycolmap.PosePrior(
                corr_data_id=image.data_id,
                position=100 * image.projection_center(),
                coordinate_system=pycolmap.PosePriorCoordinateSystem.CARTESIAN,
            )
            database.write_pose_prior(prior)
    return "photo-model/database.db"


def test_tracks_keep_their_fields(located_database, rig_file):
    tracks = read_tracks(path=located_database, camera=None, camera_per_image=False, encoding=None, rig=rig_file)
    assert missing(tracks, "Tracks") == []
    assert missing(tracks.cameras[0], "Tracks.cameras") == []
    assert missing(tracks.pairs, "Tracks.pairs") == []
    assert missing(tracks.frames, "Tracks.frames") == []
    assert missing(next(iter(tracks.frames.rigs.values())), "Tracks.frames.rigs") == []
    assert missing(tracks.priors, "Tracks.priors") == []
    assert tracks.of_views(np.arange(3)).num_views == 3
    assert tracks.select(tracks.view == 0).num_obs == np.count_nonzero(tracks.view == 0)


def test_tracks_that_a_program_builds_reconstruct_and_keep_their_notes(f8815de):
    read = read_tracks("tracks.npz")
    required = (read.view, read.track, read.xy, read.num_tracks, read.cameras, read.camera_idx, read.image_ids)
    built = gasfm_cli.Tracks(*required, read.names, None, None, ("My own note.",))
    report = reconstruct(built, "new")
    assert report.registered == 6
    assert "My own note." in report.notes
    assert replace(read, notes=("Another.",)).notes == ("Another.",)


def test_notes_of_read_tracks_are_sentences(located_database):
    notes = read_tracks(located_database).notes
    assert notes  # one match would put a track twice into an image
    assert all(isinstance(note, str) for note in notes)


def test_read_tracks_takes_its_keywords(latin_table):
    tracks = read_tracks(latin_table, camera="SIMPLE_PINHOLE", camera_per_image=True, encoding="cp1252")
    assert (tracks.names[0], len(tracks.cameras), tracks.cameras[0].model) == ("é0.jpg", 6, "SIMPLE_PINHOLE")


def test_report_keeps_its_fields(located_database):
    report = reconstruct(located_database, "new")
    assert isinstance(report, gasfm_cli.Report)
    assert missing(report, "Report") == []
    for table in ("views", "cameras", "windows"):
        assert missing(getattr(report, table)[0], f"Report.{table}") == []
    assert missing(report.georeference, "Report.georeference") == []
    assert all(isinstance(text, str) for text in report.notes + report.warnings)
    assert json.loads(report.to_json())["registered"] == report.registered == 5
    assert report.reasons().total() == 0
    assert reconstruct(located_database, "unlocated", gps=False).georeference is None


def test_doubts_keep_their_fields(f8815de):
    tracks = read_tracks("tracks.npz")
    noise = np.random.default_rng(0).normal(0, 1, tracks.xy.shape)
    report = reconstruct(replace(tracks, xy=tracks.xy + noise), "new")
    assert report.status == "doubtful"
    assert missing(report.doubts[0], "Report.doubts") == []
    stored = json.loads(Path("new/report.json").read_text())["doubts"][0]
    assert set(listed(ATTRIBUTES["Report.doubts"])) <= stored.keys()


def test_reconstruct_takes_its_keywords_for_tracks(f8815de, rig_file):
    report = reconstruct(
        source="photo-model/database.db",
        out="model",
        weights="run/best.safetensors",
        strategy="windows",
        device="cpu",
        seed=1,
        intrinsics="fixed",
        principal_point="fixed",
        projective=False,
        fine_tune=1,
        max_error_px=3.0,
        images="photos",
        text=True,
        overwrite=True,
        camera="SIMPLE_RADIAL 220,112,84,-0.05",
        rig=rig_file,
    )
    assert (report.registered, report.cameras[0].params) == (5, [220, 112, 84, -0.05])
    assert "images.txt" in report.files


def test_reconstruct_takes_its_keywords_for_photos(masks):
    report = reconstruct(
        "photos",
        "new",
        camera="SIMPLE_RADIAL 220,112,84,-0.05",
        camera_per_image=True,
        intrinsics="refine",
        quality="high",
        masks=masks,
        cluster=None,
    )
    assert len(report.cameras) == 5
    assert read_tracks("new/database.db").keypoints[0][:, 0].min() > 110


def test_evaluate_keeps_its_keywords_and_fields(f8815de):
    evaluation = evaluate(model="model", reference="data/generated-3-0000", robust=True)
    assert isinstance(evaluation, gasfm_cli.Evaluation)
    assert missing(evaluation, "Evaluation") == []
    assert missing(evaluation.rotation_error_deg, "Evaluation.rotation_error_deg") == []
    assert list(evaluation.auc) == ["0.5", "1", "5", "10"]
    assert evaluation.similarity.keys() == {"scale", "rotation", "translation"}


def test_export_model_keeps_its_keywords_and_fields(f8815de):
    result = export_model(model="photo-model", images="photos", out="splat", format="nerfstudio", overwrite=True)
    assert isinstance(result, gasfm_cli.ExportResult)
    assert missing(result, "ExportResult") == []
    assert result.names["0.jpg"] == "0.jpg"


def test_train_keeps_its_keywords_and_fields(tiny_config):
    first = train(
        data=None,
        out="first",
        preset="compact",
        config=tiny_config,
        steps=1,
        seed=1,
        architecture="dpesfm",
        projective=True,
        resume=False,
        device="cpu",
    )
    assert isinstance(first, gasfm_cli.TrainResult)
    assert [field.name for field in fields(first)][:5] == listed(ATTRIBUTES["TrainResult"])
    second = train("data", "second", weights="first/best.safetensors", steps=2)
    assert (second.steps, second.error_name) == (2, "reprojection_error_px")
