from dataclasses import replace

import pytest

from gasfm_cli import InputError, train
from gasfm_cli.training.config import PRESETS, read_config
from gasfm_cli.training.job import TrainJob, run_job
from gasfm_cli.training.state import read_state


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stepz = 3", "unknown key 'stepz'"),
        ("[network]\nlayers = 1", "network.layers"),
        ('steps = "a"', "type int"),
        ("steps = 0", "above 0"),
        ("= =", "c.toml"),
    ],
)
def test_bad_settings_are_refused(data, tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        train(data, tmp_path / "run", config=tmp_path / "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_settings_are_read_in_any_encoding(tmp_path, encoding):
    (tmp_path / "c.toml").write_text("# für später\nsteps = 7\n", encoding=encoding)
    assert read_config(PRESETS["compact"], tmp_path / "c.toml").steps == 7


def test_schedule_is_the_papers():
    rates = [PRESETS["paper"].rate_at(step) for step in (1249, 2500, 252_500)]
    assert rates == pytest.approx([5e-5, 1e-4, 1e-5])


def test_dpesfm_has_the_authors_protocol_in_the_paper_preset(data, tmp_path):
    (tmp_path / "c.toml").write_text("validation_samples = 1\nmax_tracks = 60")
    job = TrainJob(tmp_path / "run", data, "paper", tmp_path / "c.toml", steps=1, architecture="dpesfm")
    run_job(job)
    config = read_state(job.out / "last.safetensors").config
    assert (config.batch_size, config.min_views, config.max_views) == (4, 10, 40)
    assert [config.rate_at(step) for step in (0, 59_999, 60_000)] == [1e-3, 1e-3, 5e-4]
    assert run_job(replace(job, steps=2, resume=True)).steps == 2
