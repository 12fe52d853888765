"""A photo run, a stopped run and exports of a released version open, resume and can be overwritten."""

import json
import sqlite3
from contextlib import closing

import pycolmap
import pytest

from gasfm_cli import InputError, evaluate, export_model, read_tracks, reconstruct
from tests.photos import content, matches_in


def test_database_opens_whole_and_is_not_changed(f8815de):
    before = content(f8815de / "photo-model")
    tracks = read_tracks("photo-model/database.db")
    assert tracks.names == ("0.jpg", "1.jpg", "2.jpg", "3.jpg", "4.jpg")
    assert sum(map(len, tracks.keypoints)) == 2382
    assert reconstruct(tracks, "new").registered == 5
    assert evaluate("new", "photo-model").rotation_error_deg.worst < 1
    assert content(f8815de / "photo-model") == before


def test_photo_run_is_recognised_and_overwritten_with_its_database(f8815de):
    then = json.loads((f8815de / "photo-model/report.json").read_text())
    with pytest.raises(InputError, match="--overwrite"):
        reconstruct("photos", "photo-model")
    (f8815de / "photos/4.jpg").unlink()
    assert reconstruct("photos", "photo-model", overwrite=True).registered == 4
    assert read_tracks("photo-model/database.db").num_views == 4
    now = json.loads((f8815de / "photo-model/report.json").read_text())
    assert then.keys() <= now.keys()
    assert set(then["files"]) <= set(now["files"])


def mark(database):
    """Change each image's descriptors and each pair's matches a little, so that computing them again would show."""
    with closing(sqlite3.connect(database)) as connection, connection:
        for image_id, data in connection.execute("SELECT image_id, data FROM descriptors").fetchall():
            marked = bytes([data[0] ^ 1]) + data[1:]
            connection.execute("UPDATE descriptors SET data = ? WHERE image_id = ?", (marked, image_id))
        connection.execute("UPDATE matches SET rows = rows - 1, data = substr(data, 9)")


def test_stopped_run_goes_on_from_its_features_and_matches(f8815de):
    mark("stopped/unfinished/database.db")
    then = matches_in(f8815de / "stopped/unfinished/database.db")
    assert reconstruct("photos", "stopped").registered == 5
    now = matches_in(f8815de / "stopped/database.db")
    assert now["descriptors"] == then["descriptors"]
    assert len(then["matches"]) == 6
    assert set(then["matches"]) < set(now["matches"])
    assert not (f8815de / "stopped/unfinished").exists()


def test_stopped_run_is_not_reused_for_other_photos(f8815de):
    mark("stopped/unfinished/database.db")
    then = matches_in(f8815de / "stopped/unfinished/database.db")
    (f8815de / "photos/4.jpg").replace("photos/0.jpg")
    assert reconstruct("photos", "stopped").registered == 4
    assert then["descriptors"][0] not in matches_in(f8815de / "stopped/database.db")["descriptors"]


@pytest.mark.parametrize(("layout", "other"), [("splat", "nerfstudio"), ("nerfstudio", "splat")])
def test_export_is_recognised_and_overwritten_in_the_other_layout(f8815de, layout, other):
    def files_of(folder):
        return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}

    with pytest.raises(InputError, match="--overwrite"):
        export_model("photo-model", "photos", layout, format=other)
    (f8815de / layout / "mine.txt").write_text("not gasfm's")
    result = export_model("photo-model", "photos", layout, format=other, overwrite=True)
    then = json.loads((f8815de / other / "report.json").read_text())
    assert (result.names, result.num_points) == (then["names"], then["num_points"])
    assert files_of(f8815de / layout) == files_of(f8815de / other) | {"mine.txt"}
    assert then.keys() <= json.loads((f8815de / layout / "report.json").read_text()).keys()


@pytest.mark.parametrize("export", ["splat/sparse/0", "nerfstudio/transforms.json"])
def test_export_opens_with_the_poses_of_its_model(f8815de, export):
    evaluation = evaluate("photo-model", export)
    assert evaluation.registered == pycolmap.Reconstruction("photo-model").num_reg_images() == 5
    assert evaluation.rotation_error_deg.worst < 1e-3
