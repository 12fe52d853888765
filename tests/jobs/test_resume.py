"""A run from photos that is stopped and resumed."""

import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pycolmap
import pytest

from gasfm_cli import InputError, reconstruct
from gasfm_cli.frontend import pipeline, rounds
from gasfm_cli.frontend.workspace import open_workspace
from gasfm_cli.jobs import attempts
from tests.photos import found, matches_in, rows, save, shots
from tests.scenes import ROOT

KILLED_AFTER_THREE_BATCHES = """
import itertools, os, signal, sys
from gasfm_cli import reconstruct
from gasfm_cli.frontend.database import MatchDatabase
add_matches, calls = MatchDatabase.add_matches, itertools.count()
MatchDatabase.add_matches = lambda *a: add_matches(*a) if next(calls) < 3 else os.kill(os.getpid(), signal.SIGKILL)
reconstruct(*sys.argv[1:])
"""


def test_killed_while_matching_it_goes_on_to_the_same_matches(solved, tmp_path, monkeypatch):
    folder, out = solved[0], tmp_path / "out"
    killed = subprocess.run([sys.executable, "-c", KILLED_AFTER_THREE_BATCHES, folder / "photos", out], cwd=ROOT)
    assert (killed.returncode, sorted(os.listdir(out))) == (-signal.SIGKILL, ["gasfm.log", "unfinished"])
    finished = {pair for (pair,) in rows(out / "unfinished/database.db", "SELECT pair_id FROM two_view_geometries")}
    match_and_verify, matched = rounds.match_and_verify, []
    monkeypatch.setattr(pipeline, "extract_features", None)
    monkeypatch.setattr(rounds, "match_and_verify", lambda task: matched.extend(task.pairs) or match_and_verify(task))
    assert reconstruct(folder / "photos", out).registered == 10
    assert finished and matched
    assert finished.isdisjoint(pycolmap.image_pair_to_pair_id(*pair) for pair in matched)
    assert matches_in(out / "database.db") == matches_in(folder / "model/database.db")
    assert not (out / "unfinished").exists()


@pytest.mark.parametrize("change", ["nothing", "photo", "mask", "quality", "gps", "version"])
def test_stale_work_is_never_reused(photos, tmp_path, monkeypatch, change):
    def interrupt(*_):
        raise KeyboardInterrupt

    mask = save(np.full((300, 400), 255, np.uint8), tmp_path / "masks/0.jpg.png")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(attempts, "solve", interrupt)
        reconstruct(photos, tmp_path / "out", masks=mask.parent)
    if change == "photo":
        save(shots()[5], photos / "0.jpg")
    if change == "mask":
        save(np.full((300, 400), 254, np.uint8), mask)
    if change == "version":
        monkeypatch.setattr("gasfm_cli.frontend.workspace.STATE_VERSION", 0)
    options = {"quality": {"quality": "low"}, "gps": {"gps": False}}.get(change, {})
    report = reconstruct(photos, tmp_path / "out", masks=mask.parent, **options)
    assert bool(found(report, "run-resumed")) == (change == "nothing")


def test_a_full_disk_is_reported_and_the_run_goes_on_later(photos, tmp_path):
    limit, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, limit[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            reconstruct(photos, tmp_path / "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    report = reconstruct(photos, tmp_path / "out")
    assert report.registered == 5
    assert found(report, "run-resumed")


def test_two_runs_cannot_share_a_folder(photos, tmp_path):
    with open_workspace(tmp_path / "out"), pytest.raises(InputError, match="another run"):
        reconstruct(photos, tmp_path / "out")
