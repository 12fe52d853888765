from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry.alignment import pair_errors_deg
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.refine.stage import refine
from tests.scenes import PINHOLE, arc, cloud, observe


@pytest.mark.parametrize("seed", range(3))
def test_false_matches_right_before_the_lens_do_not_hold_a_bend(seed):
    on_arc = arc(5, degrees=3.6, radius=10)
    true = Poses(on_arc.rotations, on_arc.centres[0] + np.outer(range(5), [0, 0.15, 0]))
    bent = Poses(true.rotations, true.centres + np.outer([0, 0, 0, 1, 1], [0, 0, 0.05]))
    near = true.centres[2:4].mean(axis=0) + 0.5 * true.rotations[2, 2] + cloud(3, seed, size=0.05)
    points = np.vstack([cloud(200, seed, size=3.3), near])
    visible = np.ones((5, len(points)), bool)
    visible[[0, 1, 4], 200:] = False
    tracks, of_bent = (observe(poses, points, visible=visible) for poses in (true, bent))
    xy = np.vstack([tracks.xy[tracks.track < 200], of_bent.xy[of_bent.track >= 200]])
    tracks = replace(tracks, xy=xy, cameras=(replace(PINHOLE, known=False),))
    start = Model.without_poses(tracks, Calibration.of(tracks, {PINHOLE.camera_id})).with_poses(bent, 4.0)
    assert start.structure.inliers[tracks.track >= 200].sum() == 6
    assert pair_errors_deg(bent, true).mean() > 5
    assert pair_errors_deg(refine(start, Context(predictor=None)).poses, true).mean() < 1
