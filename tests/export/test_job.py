import pytest

from gasfm_cli import InputError, export_model
from tests.export.projects import project
from tests.photos import content


def test_missing_and_damaged_photos_are_named_and_overwriting_leaves_nothing_stale(cli, tmp_path):
    model, photos = project(tmp_path)
    words = ("export", model, "--images", photos, "--out", tmp_path / "out")
    assert (cli(*words)[0], cli(*words)[0]) == (0, 2)
    (tmp_path / "out/notes.txt").write_text("mine")
    (photos / "day 0/0.png").unlink()
    (photos / "day 1/0.png").write_bytes((photos / "day 1/0.png").read_bytes()[:3000])
    status, printed = cli(*words, "--overwrite", "--format", "nerfstudio")
    assert status == 0
    assert "day 0/0.png: it is not in" in printed
    assert "day 1/0.png: the file is damaged" in printed
    files = {path.name for path in (tmp_path / "out").rglob("*") if path.is_file()}
    images = {f"day {day}_{i}.png" for day in (0, 1) for i in (1, 2)}
    assert files == {"notes.txt", "report.json", "transforms.json", "sparse_pc.ply", *images}


@pytest.mark.parametrize(
    ("model", "images", "out", "cause"),
    [
        ("images", "images", "out", "holds no COLMAP model"),
        ("model", "nowhere", "out", "is not a folder"),
        ("model", "model", "out", "too few of the model's photos"),
        ("model", "images", "images/out", "never writes to"),
        ("model", "images", ".", "holds the input"),
        ("model", "images", "model", "holds the input"),
    ],
)
def test_bad_usage_changes_nothing(tmp_path, model, images, out, cause):
    project(tmp_path)[1].rename(tmp_path / "images")
    before = content(tmp_path)
    with pytest.raises(InputError, match=cause):
        export_model(tmp_path / model, tmp_path / images, tmp_path / out, overwrite=True)
    assert content(tmp_path) == before


def test_panoramas_are_refused(tmp_path):
    with pytest.raises(InputError, match="is spherical"):
        export_model(*project(tmp_path, "EQUIRECTANGULAR"), tmp_path / "out")
