import json

import numpy as np
import pycolmap
import pytest

from gasfm_cli import export_model
from gasfm_cli.errors import InputError
from tests.sfm.georeference.test_control import POINTS, in_utm, rows_of, run, small_flight
from tests.sfm.inputs import ORIGIN


def test_cameras_and_control_points_lie_where_they_are_on_the_earth(tmp_path):
    tracks, poses = small_flight()
    run(tmp_path, tracks, "EPSG:32633", rows_of(tracks, poses, in_utm(POINTS)))
    export_model(tmp_path / "model", None, tmp_path / "map", format="geojson")
    for file, true in (("control_points", POINTS), ("cameras", poses.centres)):
        features = json.loads((tmp_path / f"map/{file}.geojson").read_text())["features"]
        places = np.array([feature["geometry"]["coordinates"] for feature in features])[:, [1, 0, 2]]
        assert np.abs(pycolmap.GPSTransform().ellipsoid_to_enu(places, *ORIGIN) - true).max() < 0.3
    camera = features[0]["properties"]
    assert ((camera["heading_deg"] + 180) % 360, camera["pitch_deg"]) == pytest.approx((180, -90), abs=1)
    (tmp_path / "model/report.json").write_text("{}")
    with pytest.raises(InputError, match="places it on the Earth"):
        export_model(tmp_path / "model", None, tmp_path / "other", format="geojson")
