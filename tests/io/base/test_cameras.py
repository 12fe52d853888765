"""Cameras from K and from `--camera`."""

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks
from tests.io.findings import figures
from tests.io.samples import SPARSE, TRACKS, K, savez
from tests.scenes import (
    PINHOLE,
    same_observations,
)


def test_skew_is_removed_and_reported(tmp_path):
    skewed = K + np.array([[0, 30, 0], [0, 0, 0], [0, 0, 0]])
    savez(tmp_path / "t.npz", **SPARSE | {"K": skewed, "xy": TRACKS.xy + 0.03 * (TRACKS.xy[:, 1:] - 450) * (1, 0)})
    tracks = read_tracks(tmp_path / "t.npz")
    assert same_observations(tracks, TRACKS)
    assert figures(tracks, "skew-removed")["max_shift_px"] == pytest.approx(0.03 * np.abs(TRACKS.xy[:, 1] - 450).max())


def test_camera_option_sets_or_guesses_intrinsics(samples):
    assert read_tracks(samples["database"], camera="pinhole 1000, 1000, 600, 450").cameras == (PINHOLE,)
    guesses = read_tracks(samples["ours"], camera="OPENCV_FISHEYE", camera_per_image=True).cameras
    assert [(c.camera_id, c.model, c.known) for c in guesses] == [(i, "OPENCV_FISHEYE", False) for i in (1, 2, 3, 4)]
    for wrong in ("", "KODAK 1,2,3", "PINHOLE 1,2,3", "PINHOLE a,b,c,d", "PINHOLE nan,1,1,1", "PINHOLE -5,5,1,1"):
        with pytest.raises(InputError, match="--camera"):
            read_tracks(samples["ours"], camera=wrong)
