"""A database's priors and rigs are read as they were meant, or a finding says why not."""

import sqlite3

import numpy as np
import pytest

from gasfm_cli.io.colmap.database_rigs import CARTESIAN, WGS84, read_frames, read_priors

IDS = list(range(1, 13))
WALK = np.cumsum(np.random.default_rng(0).uniform(-0.5, 1, (12, 3)), axis=0)


@pytest.fixture
def database():
    connection = sqlite3.connect(":memory:")
    yield connection
    connection.close()


def read_old(database, places):
    database.execute("CREATE TABLE images (image_id, prior_tx REAL, prior_ty REAL, prior_tz REAL)")
    database.executemany("INSERT INTO images VALUES (?, ?, ?, ?)", np.column_stack([IDS, places]).tolist())
    return read_priors(database, IDS)


@pytest.mark.parametrize("origin", [(0, 0, 0), (40, 8, 2), (-70, 150, 0), (500_000, 6_000_000, 30)])
@pytest.mark.parametrize("step_m", [0.1, 3, 50])
def test_old_priors_in_metres_are_metres(database, origin, step_m):
    priors, (finding,) = read_old(database, origin + step_m * WALK)
    assert (priors.is_geodetic, finding.figures) == (False, {"units": "metres"})
    np.testing.assert_array_equal(priors.position, origin + step_m * WALK)


@pytest.mark.parametrize("origin", [(51.5, -0.1, 20), (-0.2, -78.5, 2800), (-33.9, 151.2, np.nan)])
@pytest.mark.parametrize("step_m", [0.1, 3, 300])
def test_old_priors_in_degrees_are_degrees_despite_photos_with_no_fix(database, origin, step_m):
    places = origin + step_m * WALK * (1e-5, 1e-5, 1)
    places[:2] = [(0, 0, 0), (np.nan, np.nan, np.nan)]
    priors, findings = read_old(database, places)
    assert (priors.is_geodetic, [finding.code for finding in findings]) == (True, ["prior-units-guessed"])
    assert np.isnan(priors.position[:2]).all()
    np.testing.assert_array_equal(priors.position[2:], places[2:])


@pytest.mark.parametrize("blank", [0.0, np.nan])
def test_blank_old_priors_are_none(database, blank):
    assert read_old(database, np.full((12, 3), blank)) == (None, [])


def test_priors_in_another_system_than_the_rest_are_named(database):
    database.execute("CREATE TABLE pose_priors (image_id, position, coordinate_system)")
    rows = [(i, place.tobytes(), CARTESIAN if i == 5 else WGS84) for i, place in zip(IDS, WALK, strict=True)]
    database.executemany("INSERT INTO pose_priors VALUES (?, ?, ?)", rows)
    priors, (finding,) = read_priors(database, IDS)
    assert (finding.code, finding.views, np.isnan(priors.position).sum()) == ("priors-not-wgs84", (5,), 3)


def test_image_in_no_frame_of_a_rig_is_named(database):
    database.executescript("""
        CREATE TABLE rigs AS SELECT 1 rig_id, 1 ref_sensor_id, 0 ref_sensor_type;
        CREATE TABLE rig_sensors AS SELECT 1 rig_id, 2 sensor_id, 0 sensor_type, NULL sensor_from_rig;
        CREATE TABLE frames AS SELECT 1 frame_id, 1 rig_id;
        CREATE TABLE frame_data AS SELECT 1 frame_id, 1 data_id, 0 sensor_type;
    """)
    frames, (finding,) = read_frames(database, [1, 2])
    assert (frames, finding.code, finding.views) == (None, "frames-incomplete", (2,))
