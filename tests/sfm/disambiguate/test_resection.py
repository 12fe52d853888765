"""A pair that does not fit raises a doubt only if some pose suits it, and nothing refutes that pose."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fault_kinds import as_matched
from gasfm_cli import reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.view_graph.track_building import rejoined
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.disambiguate import contest
from tests.scenes import against, observe


def wall_with_one_false_pair(seed, shift, is_shuffled):
    """Twelve views of one wall. The first and last are matched through a copy of the middle of the first's picture.

    The copy is only in the last view's keypoints, as if `shift` along the wall. Shuffled matches suit no pose.
    """
    rng = np.random.default_rng(seed)
    centres = np.column_stack([np.arange(12) * 0.25, rng.normal(0, 0.15, (12, 2))])
    poses = Poses(so3.exp(rng.normal(0, 0.03, (12, 3))), centres)
    tracks = as_matched(observe(poses, rng.uniform((-3, -2.2, 5), (6, 2.2, 7), (1200, 3))))
    keypoints, pairs = list(tracks.keypoints), tracks.pairs
    middle = np.flatnonzero(np.abs(keypoints[0][:, 0] - 600) < 220)
    copy = keypoints[0][middle] + np.array([shift, 0]) + rng.normal(0, 0.3, (len(middle), 2))
    false = np.column_stack([middle, len(keypoints[11]) + np.arange(len(middle))])
    keypoints[11] = np.vstack([keypoints[11], rng.permutation(copy) if is_shuffled else copy])
    is_false = (pairs.views == (0, 11)).all(axis=1)
    matches = tuple(false if wrong else own for wrong, own in zip(is_false, pairs.matches, strict=True))
    return rejoined(replace(tracks, keypoints=tuple(keypoints)), replace(pairs, matches=matches)), poses


@pytest.mark.parametrize("seed", range(2))
def test_matches_that_suit_no_pose_raise_no_doubt_and_build_no_rival(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(contest, "build_rival", lambda *_: pytest.fail("a rival was built"))
    tracks, poses = wall_with_one_false_pair(seed, shift=10, is_shuffled=True)
    assert reconstruct(tracks, tmp_path).status == "ok"
    assert against(tmp_path, tracks, poses).auc(5) > 95


@pytest.mark.parametrize(("seed", "shift"), [(0, 10), (1, -15)])
def test_outvoted_pair_whose_own_pose_lacks_matches_is_false(tmp_path, seed, shift):
    tracks, poses = wall_with_one_false_pair(seed, shift, is_shuffled=False)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.findings[0].code, report.findings[0].figures["count"]) == ("ok", "false-pairs", 1)
    assert against(tmp_path, tracks, poses).auc(5) > 95
