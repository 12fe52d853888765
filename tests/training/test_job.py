from dataclasses import replace

import pytest
import safetensors.torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gasfm_cli import reconstruct, train
from gasfm_cli.network.weights_header import read_metadata, shipped_weights
from gasfm_cli.training.config import PRESETS
from gasfm_cli.training.job import TrainJob, run_job
from gasfm_cli.training.state import read_state


def test_training_lowers_the_error_and_reconstruct_takes_the_result(data, tiny, tmp_path):
    result = train(data, tmp_path / "run", config=tiny("learning_rate = 3e-3", "aligned = false"), steps=60)
    assert result.best_error < 0.6 * result.first_error
    assert reconstruct(data / "scene0", tmp_path / "model", weights=tmp_path / "run/best.safetensors").status == "ok"
    log = EventAccumulator(str(tmp_path / "run/log")).Reload()
    assert len(log.Scalars("train/loss")) == 60
    assert log.Scalars("validation/reprojection_error_px")[-1].value == pytest.approx(result.best_error)


@pytest.mark.parametrize(
    ("flags", "extra"),
    [(("--architecture", "dpesfm"), ""), ((), 'precision = "bfloat16"'), (("--preset", "shipped"), "batch_size = 2")],
)
def test_other_ways_to_train_take_steps(cli, tiny, tmp_path, flags, extra):
    assert cli("train", "--generated", "--out", tmp_path / "run", "--steps", 2, "--config", tiny(extra), *flags)[0] == 0
    state = read_state(tmp_path / "run/last.safetensors")
    assert (state.step, state.skipped_steps, state.config.network.architecture == "dpesfm") == (2, 0, "dpesfm" in flags)


def test_training_starts_from_given_weights(data, tmp_path):
    fresh, tuned = (
        train(data, tmp_path / name, steps=1, weights=weights)
        for name, weights in (("a", None), ("b", shipped_weights()))
    )
    assert tuned.first_error < 0.7 * fresh.first_error


@pytest.mark.parametrize(
    ("preset", "architecture", "projective"),
    [("paper", "dpesfm", False), ("paper", "dpesfm", True), ("compact", None, True), ("shipped", None, False)],
)
def test_runs_of_the_first_release_go_on_with_their_own_settings(
    data, tiny, tmp_path, monkeypatch, preset, architecture, projective
):
    settings = tiny("max_tracks = 60" + "\nbatch_size = 2" * (preset == "shipped"), "obs_width = 8")
    job = TrainJob(tmp_path / "run", data, preset, settings, 1, architecture=architecture, projective=projective)
    last = job.out / "last.safetensors"
    with monkeypatch.context() as patch:
        patch.setattr(
            "gasfm_cli.training.job.preset_for", lambda name, _: replace(PRESETS[name], normalization="sample")
        )
        run_job(job)
    then, metadata = read_state(last).config, read_metadata(last)
    first_format = {"run_version": "1", "run": metadata["run"].replace('"normalization": "sample", ', "")}
    assert "normalization" not in first_format["run"]
    last.write_bytes(safetensors.torch.save(safetensors.torch.load(last.read_bytes()), metadata | first_format))
    for steps in (2, 3):
        run_job(replace(job, steps=steps, resume=True))
        assert read_state(last).config == replace(then, steps=steps)
