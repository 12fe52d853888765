import numpy as np
import pytest

from gasfm_cli.export.upright import up_direction
from gasfm_cli.training.generator import look_along
from tests.export.projects import TILT


@pytest.mark.parametrize(
    ("headings_deg", "pitch_deg"),
    [(range(0, 100, 10), -40), (range(0, 360, 30), 25), ([0] * 5, 0), ([0, 180] * 4, -89), ([0, 90, 180, 270], -89)],
)
def test_up_is_found_for_arcs_rings_walks_and_flights(headings_deg, pitch_deg):
    heading, pitch = np.radians(headings_deg), np.radians(pitch_deg)
    forward = np.stack([np.cos(heading), np.sin(heading), np.full(len(heading), np.tan(pitch))], axis=1)
    rotations = look_along(forward, np.array([0, 0, 1.0]), np.zeros(len(heading)))
    assert up_direction(rotations @ TILT.matrix().T) @ TILT.matrix()[:, 2] > np.cos(np.radians(3))
    assert up_direction(rotations).tolist() == [0, 0, 1]  # a level model stays exactly so
