"""The sparse track file and the measurement matrix."""

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks
from tests.io.samples import SPARSE, TRACKS, K, savez
from tests.scenes import (
    same_observations,
)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"xy": TRACKS.xy * np.inf}, "not a valid pixel"),
        ({"xy": TRACKS.xy.T}, "shape"),
        ({"view": TRACKS.view - 1}, "whole numbers from 0"),
        ({"view": TRACKS.view * 10**9}, "limit"),
        ({"track": np.arange(TRACKS.num_obs)}, "no track is seen in two images"),
        ({"K": K.T}, "transposed"),
        ({"K": K[:2]}, "shape"),
        ({"xy": TRACKS.xy.astype(object)}, "pickled"),
        ({"names": np.array(list("aabc"))}, "used twice"),
        ({"version": 2}, "Upgrade"),
        ({"M": np.ones((5, 9))}, "two rows per image"),
    ],
)
def test_bad_arrays_are_refused_with_their_cause(tmp_path, change, cause):
    savez(tmp_path / "t.npz", **SPARSE | change)
    with pytest.raises(InputError, match=cause):
        read_tracks(tmp_path / "t.npz")


def test_track_ids_may_be_of_any_size(tmp_path):
    np.savez(tmp_path / "t.npz", view=TRACKS.view, track=TRACKS.track.astype(np.uint64) + 2**63, xy=TRACKS.xy)
    assert same_observations(read_tracks(tmp_path / "t.npz"), TRACKS)
    np.savez(tmp_path / "t.npz", view=TRACKS.view.astype(np.uint64) + 2**63, track=TRACKS.track, xy=TRACKS.xy)
    with pytest.raises(InputError, match="too large"):
        read_tracks(tmp_path / "t.npz")
