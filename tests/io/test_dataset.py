"""Which files of a folder count as scenes."""

from gasfm_cli.io.dataset import list_scenes
from tests.io.samples import WRITERS
from tests.io.text_samples import TABLE


def test_track_files_are_scenes_and_other_files_are_not(tmp_path):
    WRITERS["ours"](tmp_path / "a.npz")
    (tmp_path / "b.csv").write_text(TABLE, encoding="utf-8")
    WRITERS["bal"](tmp_path / "problem-4.txt")
    (tmp_path / "results.csv").write_text("scene,auc\na,99\n")
    (tmp_path / "readme.txt").write_text("Three scenes.")
    assert [entry.name for entry in list_scenes(tmp_path)] == ["a.npz", "b.csv", "problem-4.txt"]
