import inspect
import json
import logging
import os
import re
import shutil
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from gasfm_cli import ReconstructionError, __version__, read_tracks, reconstruct
from gasfm_cli.cli.main import run
from gasfm_cli.jobs import reconstruct as job
from gasfm_cli.runtime.compiled import on_all_cores
from tests.photos import content
from tests.sfm.inputs import ORIGIN, flight, with_priors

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
        assert re.search(rf"{stage} +\d+\.\d\d +\d+ +\d+\.\d\d\n", text)
    assert "Outcome: ok. 12 of 12 views" in text.splitlines()[-1]


def test_report_records_the_version_the_seed_and_every_option(track_file, out):
    reconstruct(track_file, out, seed=np.int64(7), text=True, camera_per_image=True)
    report = json.loads((out / "report.json").read_text())
    options = report["options"]
    assert (report["gasfm_version"], report["seed"]) == (__version__, 7)
    assert options.keys() >= inspect.signature(reconstruct).parameters.keys() - {"source", "out"}
    assert (options["text"], options["camera_per_image"], options["quality"]) == (True, True, None)
    assert json.dumps(options) in (out / "gasfm.log").read_text()


def test_log_and_summary_have_every_finding_with_its_code(cli, scene, tmp_path, out):
    tracks = scene.tracks
    rows = [
        f"{tracks.names[view]},{track},{x},{y}"
        for view, track, (x, y) in zip(tracks.view, tracks.track, tracks.xy, strict=True)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["image,track,x,y", *rows, "all alone.jpg,999999,5,5"]))
    status, printed = cli("reconstruct", tmp_path / "t.csv", "--out", out, "--text")
    findings = json.loads((out / "report.json").read_text())["findings"]
    text = (out / "gasfm.log").read_text()
    assert (status, {finding["severity"] for finding in findings} >= {"warning", "left-out"}) == (0, True)
    for finding in findings:
        assert f"[{finding['code']}]: {finding['message']}" in text
        assert f"{finding['message']} [{finding['code']}]" in printed
    assert ("Views: all alone.jpg." in text, "Left out 1 view (all alone.jpg)" in printed) == (True, True)


def test_log_of_a_failure_has_the_findings_of_the_input_and_the_code_of_the_error(tmp_path, out):
    rows = [f"{name},{track},{20 * track},{track**2}" for name in ("a.jpg", "b.jpg") for track in range(1, 9)]
    (tmp_path / "t.csv").write_text("\n".join(["image,track,x,y", *rows, rows[0]]))
    with pytest.raises(ReconstructionError) as raised:
        reconstruct(tmp_path / "t.csv", out)
    text = (out / "gasfm.log").read_text()
    assert f"Note [{read_tracks(tmp_path / 't.csv').findings[0].code}]" in text
    assert f"Error [{raised.value.__cause__.finding.code}]" in text
    assert str(out / "gasfm.log") in raised.value.__notes__[0]


@pytest.mark.parametrize("gps", [True, False])
def test_log_never_holds_a_location_nor_does_the_report_without_gps(out, gps):
    tracks, poses = flight(strips=3, length=6)
    reconstruct(with_priors(tracks, poses.centres, 0.5), out, gps=gps)

    def holds_location(name):
        numbers = np.array(re.findall(r"\d+\.\d{4,}", (out / name).read_text()), float)
        return any((abs(numbers - degrees) < 0.01).any() for degrees in ORIGIN[:2])

    assert (holds_location("gasfm.log"), holds_location("report.json")) == (False, gps)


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
    monkeypatch.setattr(job, "check_track_destination", raising(KeyError("oops")))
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
