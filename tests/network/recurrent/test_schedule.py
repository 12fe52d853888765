import numpy as np
import pytest

from gasfm_cli.network.recurrent.schedule import Pace, plan_passes, sample_tracks
from tests.scenes import generated

PACE = Pace(first_views=4, first_passes=5, passes_per_group=2, last_passes=3)


@pytest.mark.parametrize("kind", ["orbit", "forward", "drone"])
def test_each_view_enters_after_a_view_that_it_shares_tracks_with(kind):
    rays = generated(kind, num_views=30).rays
    schedule = plan_passes(rays, 7, PACE)
    later = np.flatnonzero(schedule.view_entry > 0)
    assert (schedule.view_entry[7], len(later)) == (0, 26)
    assert (schedule.view_entry[schedule.parent[later]] < schedule.view_entry[later]).all()
    assert all(len(rays.pair(view, schedule.parent[view])[0]) for view in later)
    assert schedule.num_passes == schedule.view_entry.max() + 3


def test_a_track_enters_with_its_second_view():
    rays = generated(num_views=20).rays
    schedule = plan_passes(rays, 0, PACE)
    entries = np.split(schedule.view_entry[rays.view], rays.track_start[1:-1])
    assert schedule.track_entry.tolist() == [sorted(own)[1] for own in entries]


def test_sample_has_whole_tracks_and_enough_of_them_for_each_view():
    rays = generated(num_views=20).rays
    obs = sample_tracks(rays, 16, np.random.default_rng(0))
    assert np.bincount(rays.view[obs], minlength=20).min() >= 16
    assert len(obs) == np.isin(rays.track, rays.track[obs]).sum() < rays.num_obs / 4
