"""Sets of views that do not hold together are solved apart."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fault_kinds import only_pairs
from gasfm_cli import ReconstructionError, reconstruct
from gasfm_cli.scene import Poses
from tests.scenes import PINHOLE, arc, cloud, observe
from tests.sfm.inputs import assert_right


@pytest.mark.parametrize("links", [0, 2])
def test_unrelated_or_barely_linked_scenes_give_a_model_each(tmp_path, links):
    poses = arc(16, 150)
    visible = (np.arange(400) % 2 == 0) == (np.arange(16) < 9)[:, None]
    visible[:, :links] = True
    tracks = observe(poses, cloud(400), visible=visible)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.components) == ("partial", [9, 7])
    assert all("components/1" in view.reason for view in report.views[9:])
    assert_right(tmp_path, tracks, poses, 9)
    assert_right(tmp_path / "components/1", tracks, poses, 7)


def test_parts_hinged_on_one_view_are_not_forced_together(tmp_path):
    poses, first = arc(13, 120), np.arange(400) % 2 == 0
    tracks = observe(
        poses, cloud(400), visible=np.where(first, np.arange(13)[:, None] <= 6, np.arange(13)[:, None] >= 6)
    )
    assert reconstruct(tracks, tmp_path).components == [7, 6]
    assert_right(tmp_path, tracks, poses, 7)


def test_warnings_name_their_component_once(tmp_path):
    visible = (np.arange(60) % 2 == 0) == (np.arange(12) < 6)[:, None]
    poses = arc(6, 8)[np.tile(np.arange(6), 2)]
    report = reconstruct(observe(poses, cloud(60, size=(0.8, 0.8, 0.8)), noise_px=1.0, visible=visible), tmp_path)
    assert [warning.startswith("In components/1: ") for warning in report.warnings] == [False, True]
    assert [doubt.component for doubt in report.doubts] == [0, 1]


def test_matches_without_a_track_of_three_views_are_named(scene, tmp_path):
    with pytest.raises(ReconstructionError, match="no track spans three views"):
        reconstruct(only_pairs(scene, None), tmp_path / "out")


@pytest.mark.parametrize("is_shared", [True, False])
def test_doubt_about_a_camera_reaches_the_other_models_that_have_it(tmp_path, is_shared):
    """Twelve views slide without turning, which hides a wrong focal length. Ten on an arc show it."""
    turning = arc(10, 60, 4)
    sliding = np.column_stack([np.linspace(-1, 1, 12), 0.3 * np.sin(np.arange(12)), np.full(12, -5)])
    poses = Poses(np.vstack([np.tile(np.eye(3), (12, 1, 1)), turning.rotations]), np.vstack([sliding, turning.centres]))
    is_turning = np.arange(22) >= 12
    tracks = observe(poses, cloud(500), visible=(np.arange(500) % 2 == 0) == is_turning[:, None])
    wrong = replace(PINHOLE, params=(1400.0, 1400.0, 600.0, 450.0))
    cameras = (wrong,) if is_shared else (PINHOLE, replace(wrong, camera_id=2))
    report = reconstruct(replace(tracks, cameras=cameras, camera_idx=is_turning * (len(cameras) - 1)), tmp_path)
    doubts = [(finding.component, finding.code) for finding in report.findings if finding.severity == "doubt"]
    assert doubts == [(0, "shared-camera-in-doubt")] * is_shared + [(1, "wrong-intrinsics")]
    assert report.status == ("doubtful" if is_shared else "partial")
