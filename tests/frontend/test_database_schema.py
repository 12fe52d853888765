import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pycolmap
import pytest

from gasfm_cli.frontend.database import MatchDatabase
from tests.photos import rows

POSITION = (48.5, 2.25, 100.0)
GRAVITY = (0.0, 1.0, 0.0)


@pytest.fixture(params=["new", "of COLMAP 4"])
def path(request, tmp_path):
    """A closed database with one image and its prior."""
    path = tmp_path / "database.db"
    if request.param == "new":
        MatchDatabase(path).close()
    with pycolmap.Database.open(path) as database:
        camera_id = database.write_camera(pycolmap.Camera(model="SIMPLE_PINHOLE", width=4, height=4, params=[4, 2, 2]))
        image = pycolmap.Image(name="a.jpg", camera_id=camera_id, image_id=5)
        database.write_image(image, use_image_id=True)
        prior = pycolmap.PosePrior(corr_data_id=image.data_id, position=POSITION, gravity=GRAVITY)
        prior.coordinate_system = pycolmap.PosePriorCoordinateSystem.WGS84
        database.write_pose_prior(prior)
    MatchDatabase(path).close()
    return path


def test_colmap_3_finds_its_columns_in_their_order(path):
    assert rows(path, "SELECT * FROM images") == [(5, "a.jpg", 1, None, None, None, None, *POSITION)]
    assert rows(path, "SELECT * FROM pose_priors")[0][:3] == (5, np.array(POSITION).tobytes(), 0)


def test_colmap_3_can_add_descriptors(tmp_path):
    MatchDatabase(tmp_path / "new.db").close()
    with closing(sqlite3.connect(tmp_path / "new.db")) as database, database:
        database.execute("INSERT INTO descriptors(image_id, rows, cols, data) VALUES(1, 0, 128, NULL)")
    assert rows(tmp_path / "new.db", "SELECT type FROM descriptors") == [(pycolmap.FeatureExtractorType.SIFT.value,)]


def test_colmap_4_finds_the_positions(path, tmp_path):
    with pycolmap.Database.open(shutil.copyfile(path, tmp_path / "copy.db")) as database:
        (prior,) = database.read_all_pose_priors()
    assert (prior.corr_data_id.id, tuple(prior.position)) == (5, POSITION)


def test_resuming_loses_no_prior(path):
    before = rows(path, "SELECT * FROM pose_priors")
    MatchDatabase(path).close()
    assert rows(path, "SELECT * FROM pose_priors") == before
    assert before[0][-1] == np.array(GRAVITY).tobytes()
