"""What else lies in a folder of photos neither hides them nor stops the run."""

import sqlite3
from contextlib import closing
from itertools import accumulate
from pathlib import Path

import numpy as np
import pycolmap
import pytest

from gasfm_cli import InputError, reconstruct
from gasfm_cli.frontend.images.files import walk
from gasfm_cli.jobs import photos as photo_job
from tests.photos import save
from tests.scenes import write_database


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A run that takes it for photos returns "photos", and the codes of the findings about that choice."""
    monkeypatch.setattr(photo_job, "run_photo_job", lambda *_, findings: ("photos", *(own.code for own in findings)))
    return save(np.zeros((8, 8, 3), np.uint8), tmp_path / "photos/a.jpg").parent


@pytest.mark.parametrize("name", ["calibration.npz", "digikam4.db", "Thumbs.db", "stereo.mat", "flight.csv", "job.out"])
def test_a_stray_file_does_not_hide_photos(folder, tmp_path, name):
    if name == "calibration.npz":
        np.savez(folder / name, mtx=np.eye(3))
    elif name == "digikam4.db":
        with closing(sqlite3.connect(folder / name)) as database:
            database.execute("CREATE TABLE Albums (id INTEGER)")
    else:
        (folder / name).write_text("time,height\n1,2\n")
    assert reconstruct(folder, tmp_path / "out") == ("photos",)


def test_tracks_among_photos_are_still_read(folder, scene, tmp_path):
    write_database(folder / "project.db", scene.tracks)
    assert reconstruct(folder, tmp_path / "out").registered == scene.tracks.num_views
    (folder / "database.db").write_text("damaged")
    with pytest.raises(InputError, match=r"database\.db"):
        reconstruct(folder, tmp_path / "other")


def test_a_projects_model_is_read_unless_it_has_no_tracks_or_an_option_asks_for_the_photos(folder, scene, tmp_path):
    write_database(tmp_path / "tracks.db", scene.tracks)
    model = folder / "sparse/0"
    reconstruct(tmp_path / "tracks.db", model)
    report = reconstruct(folder, tmp_path / "out")
    assert report.registered == scene.tracks.num_views
    notes = [finding for finding in report.findings if finding.code == "photos-passed-over"]
    assert [note.figures for note in notes] == [{"name": "sparse/0/", "picture": "a.jpg"}]
    assert reconstruct(folder, tmp_path / "other", quality="low") == ("photos", "tracks-passed-over")
    poses_only = pycolmap.Reconstruction(model)
    for point_id in list(poses_only.point3D_ids()):
        poses_only.delete_point3D(point_id)
    poses_only.write(model)
    assert reconstruct(folder, tmp_path / "other") == ("photos", "tracks-passed-over")


def test_a_folder_deeper_than_pythons_stack_is_searched(tmp_path):
    levels = list(accumulate("d" * 1100, Path.joinpath, initial=tmp_path))[1:]
    photo = levels[-1] / "a.jpg"
    for level in levels:
        level.mkdir()
    photo.touch()
    try:
        assert list(walk(tmp_path)) == [photo]
    finally:  # pytest could not remove it
        photo.unlink()
        for level in reversed(levels):
            level.rmdir()
