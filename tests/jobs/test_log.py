import logging
import os
import re
import shutil
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gasfm_cli import ReconstructionError, __version__, reconstruct
from gasfm_cli.cli.main import run
from gasfm_cli.jobs import reconstruct as job
from gasfm_cli.runtime.compiled import on_all_cores
from tests.photos import content

solver_log = logging.getLogger("gasfm_cli.sfm")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def before_solving(monkeypatch):
    """Has a run call `action` when it starts to solve."""

    def arrange(action):
        def solve(*arguments):
            action()
            return real_solve(*arguments)

        monkeypatch.setattr(job, "solve", solve)

    real_solve = job.solve
    return arrange


def raising(error):
    def action(*_, **__):
        raise error

    return action


def test_log_has_the_start_each_stage_and_the_outcome(track_file, out):
    report = reconstruct(track_file, out, seed=7)
    text = (out / "gasfm.log").read_text()
    assert "gasfm.log" in report.files
    assert all(part in text for part in (f"gasfm {__version__}", f"Input: {track_file}", '"text": false', "Seed: 7"))
    for stage in report.seconds.keys() - {"total"}:
        assert re.search(rf"{stage} +Took \d", text)
        assert re.search(rf"{stage} +\d+\.\d\d +\d+\n", text)
    assert "Outcome: ok. 12 of 12 views" in text.splitlines()[-1]


@pytest.mark.parametrize(
    ("error", "status", "outcome"),
    [
        (ReconstructionError("nothing fits"), 1, "nothing fits"),
        (MemoryError(), 1, "out of memory"),
        (ZeroDivisionError("oops"), 3, "Traceback"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_failure_leaves_a_log_that_needs_no_overwrite(cli, track_file, out, before_solving, error, status, outcome):
    before_solving(raising(error))
    actual, printed = cli("reconstruct", track_file, "--out", out)
    assert (actual, os.listdir(out), "Traceback" in printed) == (status, ["gasfm.log"], False)
    assert outcome in (out / "gasfm.log").read_text()
    if status != 130:
        assert str(out / "gasfm.log") in printed.splitlines()[1]
        assert len(printed.splitlines()) == 2
    before_solving(lambda: None)
    assert cli("reconstruct", track_file, "--out", out)[0] == 0
    assert outcome not in (out / "gasfm.log").read_text()


def test_failure_spares_an_earlier_model_and_its_log(cli, track_file, out, before_solving):
    reconstruct(track_file, out)
    before = content(out)
    before_solving(raising(ReconstructionError("nothing fits")))
    assert cli("reconstruct", track_file, "--out", out, "--overwrite")[0] == 1
    assert "nothing fits" in (out / "gasfm-failed.log").read_text()
    assert {name: data for name, data in content(out).items() if "gasfm-failed" not in str(name)} == before
    before_solving(lambda: None)
    assert cli("reconstruct", track_file, "--out", out, "--overwrite")[0] == 0
    assert content(out).keys() == before.keys()


def test_log_is_on_disk_while_the_run_goes_on(track_file, out, before_solving):
    seen = []
    before_solving(lambda: (solver_log.info("so far"), seen.append((out / "gasfm.log").read_text())))
    reconstruct(track_file, out)
    assert "Options:" in seen[0]
    assert seen[0].endswith("so far\n")


@pytest.mark.parametrize("is_link", [False, True])
def test_a_users_file_with_the_logs_name_stays(track_file, out, is_link):
    out.mkdir()
    (os.symlink if is_link else shutil.copy)(track_file, out / "gasfm.log")
    before = track_file.read_bytes()
    reconstruct(out / "gasfm.log", out)
    reconstruct(track_file, out, overwrite=True)
    assert (out / "gasfm.log").read_bytes() == track_file.read_bytes() == before
    assert "Outcome: ok" in (out / "gasfm-run.log").read_text()


def test_fault_with_no_accepted_folder_has_its_traceback_in_a_temporary_file(cli, track_file, out, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(track_file.parent))
    monkeypatch.setattr(job, "check_destination", raising(KeyError("oops")))
    monkeypatch.setattr("gasfm_cli.io.detect.read_tracks", raising(KeyError("oops")))
    for command in (["reconstruct", track_file, "--out", out], ["info", track_file]):
        status, printed = cli(*command)
        assert (status, len(printed.splitlines()), out.exists()) == (3, 2, False)
        assert "Traceback" in Path(re.search(r"log (\S+\.log)", printed)[1]).read_text()


def test_control_characters_in_names_are_escaped(cli, track_file, out):
    hostile = track_file.rename(track_file.with_name("a\x1b[2J\nOutcome: b.npz"))
    status, printed = cli("reconstruct", hostile, "--out", out, "--verbose")
    text = (out / "gasfm.log").read_text()
    assert (status, "\x1b" in text + printed, r"a\x1b[2J\nOutcome: b.npz" in text) == (0, False, True)


def test_verbose_shows_the_log_and_quiet_only_errors(capsys, track_file, out):
    command = ["reconstruct", str(track_file), "--out", str(out)]
    assert run([*command, "--verbose"]) == 0
    logged = [line for line in (out / "gasfm.log").read_text().splitlines() if not line.startswith("#")]
    assert [line for line in capsys.readouterr().err.splitlines() if "Compiling" not in line] == logged
    assert (run([*command, "--quiet", "--overwrite"]), *capsys.readouterr()) == (0, "", "")
    assert (run([*command, "--quiet"]), "--overwrite" in capsys.readouterr().err) == (2, True)
    assert (run([*command, "--quiet", "--verbose"]), "exclude" in capsys.readouterr().err) == (2, True)


@pytest.mark.parametrize("level", [logging.DEBUG, logging.INFO, logging.WARNING])
def test_callers_logging_gets_what_it_asked_for_and_is_left_as_it_was(track_file, out, before_solving, caplog, level):
    package = logging.getLogger("gasfm_cli")
    levels = (logging.DEBUG, logging.INFO, logging.WARNING)
    caplog.set_level(level)
    caplog.handler.setLevel(logging.NOTSET)  # as `logging.basicConfig` leaves it
    before = (package.level, package.propagate, list(package.handlers))
    before_solving(lambda: [solver_log.log(each, "at %d", each) for each in levels])
    reconstruct(track_file, out)
    assert (package.level, package.propagate, package.handlers) == before
    received = [record.levelno for record in caplog.records if record.name == solver_log.name]
    assert received == [each for each in levels if each >= level]
    assert re.findall(r"  at (\d+)\n", (out / "gasfm.log").read_text()) == ["20", "30"]


def test_library_prints_nothing_where_logging_is_not_set_up(track_file, out, before_solving, monkeypatch, capsys):
    before_solving(lambda: solver_log.warning("careful"))
    with monkeypatch.context() as patch:
        patch.setattr(logging.getLogger(), "handlers", [])
        reconstruct(track_file, out)
    assert "careful" not in capsys.readouterr().err


def test_runs_in_two_threads_keep_their_lines_apart(track_file, tmp_path, monkeypatch):
    both_running = threading.Barrier(2, timeout=60)

    def solve(_tracks, options, *_):
        both_running.wait()
        on_all_cores(lambda _: solver_log.info("worker of seed %d", options.seed), range(2))
        both_running.wait()
        raise ReconstructionError("enough")

    monkeypatch.setattr(job, "solve", solve)
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(reconstruct, track_file, tmp_path / str(seed), seed=seed) for seed in range(2)]
    for seed, future in enumerate(runs):
        assert isinstance(future.exception(), ReconstructionError)
        assert re.findall(r"worker of seed (\d)", (tmp_path / f"{seed}/gasfm.log").read_text()) == [str(seed)] * 2
    assert not logging.getLogger("gasfm_cli").handlers
