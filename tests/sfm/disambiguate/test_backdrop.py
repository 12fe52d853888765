"""A subject that is turned by hand before a hand-held camera is solved, and not the room."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fault_kinds import as_matched
from gasfm_cli import reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.view_graph.track_building import rejoined
from gasfm_cli.scene import Poses
from tests.scenes import against, arc, cloud, observe

NUM_VIEWS = 16


def turned_by_hand(seed):
    """Neighbours are matched on the subject, and all other pairs on the room, which shows only at the sides."""
    rng = np.random.default_rng(seed)
    poses = arc(NUM_VIEWS, 200, 4.0)
    subject = cloud(900, seed, size=(0.7, 0.7, 0.7))
    steps = np.abs(np.arange(NUM_VIEWS)[:, None] - rng.integers(NUM_VIEWS, size=len(subject)))
    on_subject = as_matched(observe(poses, subject, visible=steps <= 2))
    held = Poses(so3.exp(rng.normal(0, 0.02, (NUM_VIEWS, 3))), rng.normal(0, 0.15, (NUM_VIEWS, 3)))
    room = rng.uniform((3, -2.5, 7), (4, 2.5, 9), (200, 3)) * np.where(rng.random((200, 1)) < 0.5, 1, (-1, 1, 1))
    on_room = as_matched(observe(held, room))
    is_far = np.ptp(on_room.pairs.views, axis=1) > 4
    counts = np.array([len(own) for own in on_subject.keypoints])
    far = on_room.pairs.select(is_far)
    pairs = replace(
        far,
        views=np.vstack([far.views, on_subject.pairs.views]),
        matches=(
            *(own + counts[views] for views, own in zip(far.views, far.matches, strict=True)),
            *on_subject.pairs.matches,
        ),
        fundamental=np.vstack([far.fundamental, on_subject.pairs.fundamental]),
    )
    keypoints = tuple(map(np.vstack, zip(on_subject.keypoints, on_room.keypoints, strict=True)))
    return rejoined(replace(on_subject, keypoints=keypoints), pairs), poses


@pytest.mark.parametrize("seed", range(3))
def test_subject_is_solved_and_the_room_left_out(tmp_path, seed):
    tracks, poses = turned_by_hand(seed)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered) == ("ok", NUM_VIEWS)
    assert against(tmp_path, tracks, poses).auc(5) > 90
    assert "backdrop-pairs" in [finding.code for finding in report.findings]


def test_pairs_that_avoid_the_middle_come_back_if_nothing_has_moved(tmp_path):
    rng = np.random.default_rng(0)
    poses = Poses(so3.exp(rng.normal(0, 0.02, (10, 3))), rng.normal(0, 0.3, (10, 3)))
    tracks = as_matched(observe(poses, rng.uniform((-3, -2, 5), (3, 2, 8), (800, 3))))
    pairs = tracks.pairs
    matches = tuple(
        own if abs(b - a) <= 2 else own[np.abs(tracks.keypoints[a][own[:, 0], 0] - 600) > 420]
        for (a, b), own in zip(pairs.views, pairs.matches, strict=True)
    )
    report = reconstruct(rejoined(tracks, replace(pairs, matches=matches)), tmp_path)
    assert "Setting aside" in (tmp_path / "gasfm.log").read_text(encoding="utf-8")
    assert (report.status, report.findings) == ("ok", [])
