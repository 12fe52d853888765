"""Tracks as point trackers save them."""

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks
from tests.io.findings import figures
from tests.scenes import (
    arc,
    cloud,
    observe,
    same_observations,
)

TRACKS = observe(arc(6, 20), cloud(40), visible=np.arange(40) % 5 != np.arange(6)[:, None])
POSITIONS = np.full((6, 40, 2), 77.0)
POSITIONS[TRACKS.view, TRACKS.track] = TRACKS.xy
SEEN = POSITIONS[:, :, 0] != 77


@pytest.mark.parametrize(
    "arrays",
    [
        {"tracks": POSITIONS, "visibility": SEEN},
        {"pred_tracks": POSITIONS[None], "pred_visibility": SEEN[None], "tracks": POSITIONS + 1, "visibility": ~SEEN},
        {"trajs": POSITIONS, "vis": 0.1 + 0.8 * SEEN[..., None]},
        {"tracks": POSITIONS, "occlusion": np.where(SEEN, -3.0, 0.4)},
        {"tracks": np.where(SEEN[..., None], POSITIONS, np.nan)},
        {"target_points": POSITIONS.transpose(1, 0, 2)[None], "occluded": ~SEEN.T[None]},
        {"tracks": POSITIONS.transpose(1, 0, 2), "visibles": SEEN.T, "names": np.array(list("abcdef"))},
    ],
)
def test_tracker_arrays_give_the_visible_positions(tmp_path, arrays):
    np.savez(tmp_path / "t.npz", **arrays, image_size=(1200, 900))
    tracks = read_tracks(tmp_path / "t.npz")
    assert same_observations(tracks, TRACKS)
    assert tracks.cameras[0].width == 1200
    assert figures(tracks, "tracker-axes")["num_frames"] == 6
    code = "positions-not-visible" if len(arrays) > 1 else "no-visibility-array"
    assert figures(tracks, code)["count"] == (~SEEN).sum()


@pytest.mark.parametrize(("num_frames", "num_points"), [(150, 12), (12, 150), (40, 40)])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2)])
def test_time_is_found_on_either_axis(tmp_path, num_frames, num_points, axes):
    tracks = observe(arc(num_frames, 25), cloud(num_points, size=(1, 1, 1)))
    positions = np.full((num_frames, num_points, 2), np.nan)
    positions[tracks.view, tracks.track] = tracks.xy
    np.savez(tmp_path / "t.npz", tracks=positions.transpose(axes))
    assert same_observations(read_tracks(tmp_path / "t.npz"), tracks)


def test_single_arrays_find_their_visibility_beside_them(tmp_path):
    np.save(tmp_path / "clip_tracks.npy", POSITIONS)
    np.save(tmp_path / "clip_visibility.npy", SEEN)
    assert same_observations(read_tracks(tmp_path / "clip_tracks.npy"), TRACKS)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"tracks": np.stack([POSITIONS] * 2)}, "batch of 2 videos"),
        ({"tracks": np.ones((6, 40, 3))}, r"\(frames, points, 2\)"),
        ({"tracks": POSITIONS, "visibility": SEEN[1:]}, "a flag for each position"),
    ],
)
def test_wrong_tracker_arrays_are_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "t.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        read_tracks(tmp_path / "t.npz")
