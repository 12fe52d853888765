"""Where the matches cannot decide between two models, the photos do."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.fault_kinds import as_matched
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.disambiguate import contest
from gasfm_cli.sfm.disambiguate.stage import disambiguate
from gasfm_cli.sfm.initialize.stage import initialize
from gasfm_cli.strategies.predictors import shipped_predictor
from tests.scenes import PINHOLE, observe

DEPTH, PIXELS_PER_METRE, SHIFT = 6.0, 50, 15


def wall_with_two_posters(seed):
    """The tracks, the poses, and a thumbnail for each name."""
    rng = np.random.default_rng(seed)
    poses = Poses(so3.exp(rng.normal(0, 0.04, (16, 3))), np.c_[np.arange(16) * 1.2, rng.normal(0, 0.15, (16, 2))])
    wall = rng.uniform((-4, -2.5, DEPTH), (22, 2.5, DEPTH), (900, 3))
    poster = rng.uniform((0.5, -1, DEPTH), (2.5, 1, DEPTH), (260, 3))
    tracks = observe(poses, np.vstack([wall, poster, poster + np.array([SHIFT, 0, 0])]))
    texture = cv2.resize(rng.uniform(0, 255, (80, 300)), (1500, 400), interpolation=cv2.INTER_LINEAR)
    texture[150:250, 325 + SHIFT * PIXELS_PER_METRE :][:, :100] = texture[150:250, 325:425]
    world_from_texture = np.array([[0.02, 0, -6], [0, 0.02, -4], [0, 0, DEPTH], [0, 0, 1]])
    fx, fy, cx, cy = np.array(PINHOLE.params) / 3
    k = np.array([[fx, 0, cx - 0.5], [0, fy, cy - 0.5], [0, 0, 1]])
    photos = [cv2.warpPerspective(texture, k @ pose @ world_from_texture, (400, 300)) for pose in poses.cam_from_world]
    return as_matched(tracks, np.r_[:1160, 900:1160]), poses, dict(zip(tracks.names, photos, strict=True)).get


def length_ratio(model):
    """Of the whole walk to its first step."""
    centres = model.poses.centres
    return np.linalg.norm(centres[-1] - centres[0]) / np.linalg.norm(centres[1] - centres[0])


@pytest.mark.parametrize("seed", range(2))
def test_photos_undo_a_fold_that_stays_doubtful_without_them(monkeypatch, seed):
    monkeypatch.setattr(contest, "refutes", lambda *_, **__: False)
    tracks, poses, thumbnails = wall_with_two_posters(seed)
    context = Context(shipped_predictor())
    first = initialize(tracks, context)
    assert len(disambiguate(first, context).broken_links) > 0
    assert len(disambiguate(first, replace(context, thumbnails=lambda _: None)).broken_links) > 0

    model = disambiguate(first, replace(context, thumbnails=thumbnails))
    assert (model.num_registered, len(model.broken_links)) == (16, 0)
    assert length_ratio(model) == pytest.approx(length_ratio(replace(model, poses=poses)), rel=0.05)
