"""A wrong model is `doubtful`, with its cause."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import faults
from benchmarks.fault_kinds import FAULTS, some_turned
from gasfm_cli import reconstruct
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.optim.bundle.solver import Bundle
from gasfm_cli.optim.linear.block_sparse import Pattern
from gasfm_cli.sfm.calibration.evidence import Evidence
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.stage import initialize
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.validate.stage import validate
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.training.generator import SceneOptions, generate_scene
from tests.scenes import PINHOLE, arc, cloud, observe
from tests.sfm.inputs import guessed


def test_wrong_known_intrinsics_are_doubtful_written_and_fail_only_if_strict(cli, tmp_path):
    wrong = replace(PINHOLE, params=(1400.0, 1400.0, 600.0, 450.0))
    write_npz(tmp_path / "tracks.npz", replace(observe(arc(10, 60, 4), cloud()), cameras=(wrong,)))
    status, printed = cli("reconstruct", tmp_path / "tracks.npz", "--out", tmp_path / "a")
    assert status == 0
    assert printed.index("Doubtful: Other intrinsics") < printed.index("Views: all") < printed.index("Remedy: ")
    assert "Warning" not in printed
    assert cli("reconstruct", tmp_path / "tracks.npz", "--out", tmp_path / "b", "--strict")[0] == 1
    assert json.loads((tmp_path / "b/report.json").read_text())["status"] == "doubtful"
    assert (
        cli("reconstruct", tmp_path / "tracks.npz", "--out", tmp_path / "c", "--strict", "--refine-intrinsics")[0] == 0
    )


@pytest.mark.parametrize("seed", range(3))
def test_turned_images_that_must_share_a_camera_are_named(tmp_path, seed):
    rng = np.random.default_rng(seed)
    tracks = some_turned(generate_scene(rng, SceneOptions("facade", 14)), rng)
    report = reconstruct(replace(tracks, cameras=(replace(tracks.cameras[0], model_is_named=True),)), tmp_path)
    assert report.status != "ok"
    assert any("size" in warning for warning in report.warnings)


def test_loosely_fixed_poses_are_doubtful(tmp_path):
    report = reconstruct(observe(arc(6, 8), cloud(25, size=(0.8, 0.8, 0.8)), noise_px=1.0), tmp_path)
    assert (report.status, report.doubts[0].kind) == ("doubtful", "uncertainty")


def test_one_loose_view_is_left_out_in_place_of_a_doubt(tmp_path):
    poses, points = arc(24, 90), np.vstack([cloud(200), cloud(14, 1, size=(0.05, 0.05, 0.02))])
    visible = np.ones((24, 214), bool)
    visible[11, :200] = False
    report = reconstruct(observe(poses, points, noise_px=0.5, visible=visible), tmp_path)
    assert (report.status, report.doubts) == ("partial", [])
    assert [(view.image_id, view.reason_code) for view in report.views if view.reason] == [(12, "uncertain-view")]


def test_no_fault_in_a_slice_of_the_benchmark_passes_silently():
    outcomes = Counter(faults.try_input(0, number).outcome for number in range(2 * len(FAULTS)))
    assert outcomes[faults.SILENT] == 0
    assert outcomes[faults.NEEDLESS] <= 1
    assert outcomes[faults.RIGHT] >= len(FAULTS)


@pytest.mark.parametrize(
    ("owner", "name", "failure", "subject"),
    [(Pattern, "factor", None, "the poses' uncertainty"), (Bundle, "system", (None, None), "the intrinsics")],
)
def test_check_that_cannot_factorise_raises_a_doubt(monkeypatch, owner, name, failure, subject):
    context = Context(shipped_predictor())
    model = refine(initialize(observe(arc(6), cloud()), context), context)
    assert not validate(model, context).findings
    monkeypatch.setattr(owner, name, lambda *_: failure)
    findings = validate(model, context).findings
    assert subject in [finding.figures["subject"] for finding in findings if finding.code == "check-failed"]
    assert all(finding.severity == "doubt" for finding in findings)


def test_priors_that_cannot_be_judged_raise_a_doubt(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    context = Context(shipped_predictor())
    model = initialize(guessed(observe(arc(6), cloud())), context)
    monkeypatch.setattr(Evidence, "system", singular)
    assert [finding.code for finding in refine(model, context).findings] == ["check-failed"]
