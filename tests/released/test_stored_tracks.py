"""Tracks, models, weights and training runs of a released version open, resume and can be overwritten."""

import json

import numpy as np
import pytest
from safetensors import safe_open

from gasfm_cli import InputError, evaluate, read_tracks, reconstruct, train
from gasfm_cli.network.weights import load_weights
from tests.scenes import same_observations

SCENE = "data/generated-3-0000"


def test_track_file_opens_whole(stored):
    tracks, scene = read_tracks(stored / "tracks.npz"), read_tracks(stored / SCENE)
    assert (tracks.num_views, tracks.num_obs) == (6, 361)
    assert same_observations(tracks, scene)
    assert (tracks.cameras, tracks.names) == (scene.cameras, scene.names)
    assert tracks.cameras[0].known


def test_weights_reconstruct(stored):
    assert sum(parameter.numel() for parameter in load_weights(stored / "run/best.safetensors").parameters()) == 3176
    assert reconstruct(stored / "tracks.npz", stored / "new", weights=stored / "run/best.safetensors").registered == 6


def test_training_run_resumes(stored):
    with safe_open(stored / "run/last.safetensors", "np") as checkpoint:
        then = json.loads(checkpoint.metadata()["run"])
    result = train(stored / "data", stored / "run", steps=6, resume=True)
    assert result.steps == 6
    assert result.first_error == then["first_error"]


def test_model_scores_as_it_did(stored):
    then, now = json.loads((stored / "evaluation.json").read_text()), evaluate(stored / "model", stored / SCENE)
    assert now.registered == then["registered"]
    assert then.keys() <= json.loads(now.to_json()).keys()
    np.testing.assert_allclose(list(now.auc.values()), list(then["auc"].values()), atol=1e-6)


@pytest.mark.parametrize("folder", ["model", "projective"])
def test_result_is_recognised_and_overwritten(stored, folder):
    with pytest.raises(InputError, match="already holds a result"):
        reconstruct(stored / "tracks.npz", stored / folder)
    report = reconstruct(stored / "tracks.npz", stored / folder, overwrite=True, text=True)
    left = {path.name for path in (stored / folder).iterdir() if path.suffix != ".log"}
    assert left <= {*report.files, "report.json"}
    assert "images.txt" in report.files


def test_report_keeps_every_key(stored):
    then = json.loads((stored / "model/report.json").read_text())
    reconstruct(stored / "tracks.npz", stored / "new")
    now = json.loads((stored / "new/report.json").read_text())
    assert then.keys() <= now.keys()
    for table in ("views", "cameras", "windows"):
        assert then[table][0].keys() <= now[table][0].keys()
