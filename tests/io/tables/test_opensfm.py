"""The track files of OpenSfM and OpenDroneMap."""

import json

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.dataset import list_scenes
from tests.io.findings import figures
from tests.io.tables.samples import TRACKS, opensfm_tracks
from tests.scenes import (
    same_observations,
)

CAMERA = {"projection_type": "perspective", "width": 1200, "height": 900, "focal": 0.75, "k1": 0.01, "k2": 0.0}


@pytest.mark.parametrize("version", [0, 1, 2, 102])
def test_opensfm_tracks_are_read_with_their_camera(tmp_path, version):
    (tmp_path / "tracks.csv").write_bytes(opensfm_tracks(version))
    with pytest.raises(InputError, match=r"camera_models\.json"):
        read_tracks(tmp_path)
    assert same_observations(read_tracks(tmp_path, camera="RADIAL 1200x900"), TRACKS, atol=1e-4)
    (tmp_path / "camera_models.json").write_text(json.dumps({"v2 any": CAMERA}))
    tracks = read_tracks(tmp_path)
    assert same_observations(tracks, TRACKS, atol=1e-4)
    (camera,) = tracks.cameras
    assert (tracks.names[1], camera.model, camera.known) == ("my 1.jpg", "RADIAL", False)
    assert camera.params == (900, 600, 450, 0.01, 0)
    assert figures(tracks, "opensfm-image-size") == {"source": "camera_models.json"}


def test_opensfm_images_get_their_own_cameras(tmp_path):
    brown = {"projection_type": "brown", "width": 1000, "height": 2000, "focal_x": 0.5, "focal_y": 0.6, "c_x": 0.01}
    xy = np.where(TRACKS.view[:, None] < 4, (TRACKS.xy - (600, 450)) / 1200, (TRACKS.xy - (500, 1000)) / 2000)
    (tmp_path / "t.csv").write_bytes(opensfm_tracks(2, xy))
    (tmp_path / "camera_models.json").write_text(json.dumps({"a": CAMERA, "b": brown}))
    with pytest.raises(InputError, match="which of the 2 cameras"):
        read_tracks(tmp_path / "t.csv")
    (tmp_path / "exif").mkdir()
    for i, key in enumerate("aaaabb"):
        (tmp_path / f"exif/my {i}.jpg.exif").write_text(json.dumps({"camera": key}))
    tracks = read_tracks(tmp_path / "t.csv")
    assert same_observations(tracks, TRACKS)
    assert tracks.cameras[tracks.camera_idx[5]].params[:4] == (1000, 1200, 520, 1000)
    assert "t.csv" in [entry.name for entry in list_scenes(tmp_path)]


def test_a_later_opensfm_version_is_named(tmp_path):
    (tmp_path / "t.csv").write_bytes(opensfm_tracks(3))
    with pytest.raises(InputError, match="version '3' of OpenSfM"):
        read_tracks(tmp_path / "t.csv")
