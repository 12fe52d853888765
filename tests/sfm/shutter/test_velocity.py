import numpy as np
import pytest

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.shutter.velocity import velocities

TIMES = np.array([9, 0, 12, 2, 6, 3])


def speeding_up(times):
    """It rolls about its axis, and moves along it."""
    along = np.outer(times**2, [0, 0, 0.001])
    return Poses(so3.exp(along), along)


@pytest.mark.parametrize(
    ("pattern", "unit"), [("clip7/{}.jp2", 1), ("IMG_{:04d}_left.JPG", 1), ("1341847980.{:02d}.png", 0.01)]
)
def test_uneven_and_shuffled_views_give_the_slope_at_their_own_time(pattern, unit):
    moving = velocities(speeding_up(TIMES), [pattern.format(time) for time in TIMES], np.zeros(6, int), 1)
    assert moving.interval[0] == pytest.approx(3 * unit, rel=1e-4)
    inner = (TIMES > 0) & (TIMES < 12)
    expected = np.outer(3 * 0.002 * TIMES, [0, 0, 1, 0, 0, -1])
    np.testing.assert_allclose(moving.per_interval[inner], expected[inner], atol=1e-5)


def test_views_of_other_clips_or_without_a_pose_are_no_neighbours():
    poses = speeding_up(np.arange(4)).only(np.array([True, True, False, True]))
    moving = velocities(poses, ["a/1.jpg", "b/2.jpg", "b/3.jpg", "cover.jpg"], np.zeros(4, int), 1)
    assert not moving.per_interval.any()
