import json
from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import evaluate
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.io.detect import read_reference
from gasfm_cli.training.export import write_scene
from tests.evaluation.poses import MOVE
from tests.scenes import as_model


def test_evaluate_writes_json_and_the_aligned_model(cli, scene, tmp_path):
    write_scene(scene, tmp_path / "scene")
    (tmp_path / "model").mkdir()
    as_model(replace(scene, points=MOVE.of_points(scene.points)), MOVE.of_poses(scene.poses)).write(tmp_path / "model")
    outputs = ("--json", tmp_path / "e.json", "--aligned", tmp_path / "aligned")
    status, printed = cli("evaluate", tmp_path / "model", "--reference", tmp_path / "scene/tracks.npz", *outputs)
    result = json.loads((tmp_path / "e.json").read_text())
    assert (status, "12 of 12" in printed, result["registered"], list(result["auc"])) == (
        0,
        True,
        12,
        ["0.5", "1", "5", "10"],
    )
    assert max(result["rotation_error_deg"]["mean"], result["position_error"]["mean"]) < 1e-6
    assert (result["similarity"]["scale"], result["reprojection_error_px"]) == (
        pytest.approx(0.4),
        pytest.approx(0.36, abs=0.05),
    )
    np.testing.assert_allclose(read_reference(tmp_path / "aligned").poses.centres, scene.poses.centres, atol=1e-6)
    assert evaluate(tmp_path / "model", tmp_path / "scene/reference").auc["0.5"] == pytest.approx(100)
    assert (
        cli("evaluate", tmp_path / "model", "--reference", tmp_path / "scene", "--json", tmp_path / "model/images.bin")[
            0
        ]
        == 2
    )


def test_pages_are_self_contained_and_show_names_as_text(cli, scene, tmp_path):
    write_npz(tmp_path / "t.npz", replace(scene.tracks, names=("</script><b>x", *scene.tracks.names[1:])))
    assert cli("reconstruct", tmp_path / "t.npz", "--out", tmp_path / "m", "--report", tmp_path / "r.html")[0] == 0
    assert cli("evaluate", tmp_path / "m", "--reference", tmp_path / "m", "--report", tmp_path / "e.html")[0] == 0
    for name in ("r.html", "e.html"):
        page = (tmp_path / name).read_text(encoding="utf-8")
        body = page[page.rindex("</head><body>") :]
        assert "<td>&lt;/script&gt;&lt;b&gt;x</td>" in body
        assert "scatter3d" in body
        assert not any(raw in body for raw in ("<b>x", r"\u003cb\u003ex", "src="))
