import json
from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import InputError, evaluate
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Poses, Reference, placeholder_name
from gasfm_cli.training.export import write_scene
from tests.scenes import arc, as_model, generated

MOVE = Similarity(2.5, so3.exp(np.array([0.3, -1, 2])), np.array([4.0, 5, 6]))
LINE = Poses(arc(8).rotations, np.outer(np.arange(8.0), [1, 2, 0]))


def named(poses, names=None, ids=None):
    count = len(poses.centres)
    return Reference(
        poses, np.arange(1, count + 1) if ids is None else ids, names or tuple(f"img{i}.jpg" for i in range(count))
    )


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("poses", [arc(8), LINE, arc(2)])
def test_a_known_similarity_gives_zero_error_and_is_found(poses, robust):
    result = compare(named(poses), named(MOVE.of_poses(poses)), robust)
    assert max(result.rotation_errors_deg.max(), result.position_errors.max()) < 1e-8
    assert result.auc(0.5) == pytest.approx(100)
    assert result.similarity.scale == pytest.approx(MOVE.scale)
    np.testing.assert_allclose(result.similarity.rotation, MOVE.rotation, atol=1e-9)


def test_a_mirrored_model_has_a_large_error():
    poses, flip = arc(10, 120), np.diag([1.0, 1, -1])
    for mirrored in (
        Poses(flip @ poses.rotations @ flip, -poses.centres @ flip),
        Poses(poses.rotations, -poses.centres),
    ):
        result = compare(named(mirrored), named(poses))
        assert result.auc(10) < 5
        assert max(result.rotation_errors_deg.mean() / 20, result.position_errors.mean() / result.scene_size / 0.2) > 1


def test_robust_alignment_is_not_moved_by_a_stray_camera():
    poses, stray = arc(10), arc(10)
    stray.rotations[0], stray.centres[0] = MOVE.rotation, (9, 9, 9)
    assert compare(named(stray), named(poses)).rotation_errors_deg[1:].min() > 1
    robust = compare(named(stray), named(poses), robust=True)
    assert max(robust.rotation_errors_deg[1:].max(), robust.position_errors[1:].max()) < 1e-4


def test_images_match_by_name_then_by_id_and_missing_ones_count_against_the_auc():
    poses, some = arc(5), np.array([3, 0, 1, 4])
    by_name = compare(named(poses[some], tuple(f"img{i}.jpg" for i in some)), named(poses))
    by_id = compare(named(poses[some], tuple(map(placeholder_name, some)), some + 1), named(poses))
    assert (by_name.matched_by, by_id.matched_by) == ("name", "id")
    assert by_name.auc(1) == by_id.auc(1) == pytest.approx(100 * 6 / 10)
    with pytest.raises(InputError, match="no images in common"):
        compare(named(poses, tuple("abcde")), named(poses))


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


def test_one_failing_scene_does_not_stop_the_folder(cli, tmp_path):
    write_scene(generated(), tmp_path / "data/good", colmap=True)
    (tmp_path / "data/broken.npz").write_bytes(b"PK\3\4")
    (tmp_path / "data/results.tsv").write_text("scene\tscore\n")
    status, printed = cli(
        "evaluate", "--data", tmp_path / "data", "--json", tmp_path / "e.json", "--report", tmp_path / "e.html"
    )
    broken, good = json.loads((tmp_path / "e.json").read_text())["scenes"]
    assert (status, "broken.npz failed" in printed, "damaged" in broken["error"]) == (0, True, True)
    assert good["adjusted"]["rotation_error_deg"]["mean"] < 0.1 < good["inference"]["rotation_error_deg"]["mean"]
    assert "<td>good</td>" in (tmp_path / "e.html").read_text(encoding="utf-8")
