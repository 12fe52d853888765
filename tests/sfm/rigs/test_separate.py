"""A camera that is solved apart from the rest of its rig passes the same stages."""

from dataclasses import replace

import numpy as np

from benchmarks.fault_kinds import as_matched
from gasfm_cli import reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rigid import compose
from gasfm_cli.scene import Frames, NoModelError, Poses, Rig
from gasfm_cli.sfm.validate.findings import PURE_ROTATION
from tests.photos import found
from tests.scenes import PINHOLE, against, observe

MOUNT = np.column_stack([so3.exp(np.array([0, np.pi, 0])), (0.1, 0, -0.5)])


def between_walls(behind):
    """Sixteen frames along a street. The first camera sees a plain wall, and the second the points `behind`."""
    rng = np.random.default_rng(0)
    centres = np.column_stack([np.arange(16) * 1.2, rng.normal(0, 0.15, (16, 2))])
    first = Poses(so3.exp(rng.normal(0, 0.04, (16, 3))), centres).cam_from_world
    poses = Poses.from_matrices(np.concatenate([first, compose(MOUNT, first)]))
    wall = rng.uniform((-4, -2.5, 5), (22, 2.5, 7), (2000, 3))
    tracks = replace(
        observe(poses, np.vstack([wall, behind])),
        cameras=(PINHOLE, replace(PINHOLE, camera_id=2)),
        camera_idx=np.arange(32) // 16,
        frames=Frames({1: Rig(1, 1, {2: MOUNT})}, np.arange(32) % 16 + 1, np.ones(32, int)),
    )
    return tracks, poses


def test_repeated_structure_before_the_second_camera_is_told_apart(tmp_path):
    rng = np.random.default_rng(1)
    wall = rng.uniform((-4, -2.5, -7), (22, 2.5, -5), (900, 3))
    thing = rng.uniform((-1, -1, -5.5), (1, 1, -4.5), (260, 3))
    tracks, poses = between_walls(np.vstack([wall, *(thing + np.array([x, 0, 0]) for x in (1.5, 16.5))]))
    tracks = as_matched(tracks, np.r_[:3160, 2900:3160])
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered, report.scale_from) == ("ok", 32, "rig")
    assert found(report, "false-pairs")
    assert against(tmp_path, tracks, poses).auc(5) > 90


def test_camera_that_sees_no_parallax_is_not_joined(tmp_path):
    far = np.random.default_rng(1).uniform((-5e5, -4e5, -1.2e6), (5e5, 4e5, -1e6), (100, 3))
    tracks, _ = between_walls(far)
    report = reconstruct(tracks, tmp_path)
    assert (report.registered, report.scale_from) == (16, None)
    assert [finding.views for finding in found(report, "rig-unconnected")] == [tracks.image_ids[16:].tolist()]


def test_camera_whose_own_model_is_refused_is_not_joined(tmp_path, monkeypatch):
    def refuse(model, context):
        raise NoModelError(PURE_ROTATION())

    monkeypatch.setattr("gasfm_cli.sfm.rigs.separate.refuse_degenerate", refuse)
    tracks, _ = between_walls(np.random.default_rng(1).uniform((-4, -2.5, -7), (22, 2.5, -5), (500, 3)))
    report = reconstruct(tracks, tmp_path)
    assert (report.registered, len(found(report, "rig-unconnected"))) == (16, 1)
