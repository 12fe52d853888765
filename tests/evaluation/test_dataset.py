import json

from gasfm_cli.training.export import write_scene
from tests.scenes import generated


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
