"""Coordinates that are not pixels."""

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks, reconstruct
from gasfm_cli.geometry.unprojection import unproject
from tests.io.findings import figures
from tests.io.samples import TRACKS
from tests.scenes import (
    against,
    arc,
    calibration,
    cloud,
    observe,
)

NORMALIZED = (TRACKS.xy - (600, 450)) / 1200


def read(folder, xy, camera):
    """The sample's tracks with these positions, from a table."""
    rows = (f"{view},{track},{x},{y}\n" for view, track, (x, y) in zip(TRACKS.view, TRACKS.track, xy, strict=True))
    (folder / "t.csv").write_text("image,track,x,y\n" + "".join(rows))
    return read_tracks(folder / "t.csv", camera=camera)


@pytest.mark.parametrize("xy", [NORMALIZED, TRACKS.xy / (1200, 900), TRACKS.xy / (600, 450) - 1])
@pytest.mark.parametrize("camera", [None, "PINHOLE", "PINHOLE 1200x900", "PINHOLE 1000,1000,600,450"])
def test_coordinates_that_are_not_pixels_are_refused(tmp_path, xy, camera):
    with pytest.raises(InputError, match=r"not pixels.*--camera"):
        read(tmp_path, xy, camera)


def test_a_camera_in_the_same_unit_makes_sense_of_them(tmp_path):
    tracks = read(tmp_path, NORMALIZED, camera=f"SIMPLE_PINHOLE {1000 / 1200},0,0")
    np.testing.assert_allclose(unproject(tracks).rays, unproject(TRACKS).rays, atol=1e-12)
    assert 0 <= tracks.xy.min() < 1000 < tracks.xy.max() < max(tracks.cameras[0].width, tracks.cameras[0].height)
    scaled = figures(tracks, "scaled-to-pixels")
    np.testing.assert_allclose(tracks.xy, NORMALIZED * scaled["factor"] + (scaled["shift_x"], scaled["shift_y"]))


def test_outliers_are_found_in_normalised_tracks_with_known_k(tmp_path):
    poses = arc(8)
    tracks = observe(poses, cloud())
    xy = (tracks.xy - calibration(tracks)[:2, 2]) / 1000
    xy[::20] += 0.05
    np.savez(tmp_path / "t.npz", view=tracks.view, track=tracks.track, xy=xy, K=np.eye(3))
    assert reconstruct(tmp_path / "t.npz", tmp_path / "model").num_observations < 0.96 * tracks.num_obs
    assert against(tmp_path / "model", tracks, poses).auc(5) > 95
