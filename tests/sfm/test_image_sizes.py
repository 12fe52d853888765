"""Turned or reduced images in a table get a camera of their own, or are left out if they are too few."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fault_kinds import some_turned
from gasfm_cli import reconstruct
from gasfm_cli.io.base.cameras import guessed_camera, size_around
from gasfm_cli.training.generator import SceneOptions, generate_scene
from tests.scenes import against, arc, cloud, observe
from tests.sfm.inputs import guessed

QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


def table(odd_views, fault, seed):
    poses = arc(16, 110, 3.0)
    tracks = observe(poses, cloud(500, seed))
    is_odd = np.isin(np.arange(16), odd_views)
    if fault == "turned":
        poses.rotations[is_odd] = QUARTER_TURN @ poses.rotations[is_odd]
        odd_xy = np.column_stack([900 - tracks.xy[:, 1], tracks.xy[:, 0]])
    else:
        odd_xy = 0.6 * tracks.xy
    xy = np.where(is_odd[tracks.view, None], odd_xy, tracks.xy)
    return guessed(replace(tracks, xy=xy), guessed_camera(1, *size_around(xy))), poses


@pytest.mark.parametrize(("fault", "seed"), [("turned", 0), ("reduced", 1)])
def test_images_of_another_size_get_their_own_camera(tmp_path, fault, seed):
    odd = [1, 4, 7, 8, 11, 14]
    tracks, poses = table(odd, fault, seed)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered, len(report.cameras)) == ("ok", 16, 2)
    assert against(tmp_path, tracks, poses).auc(5) > 90
    (finding,) = (own for own in report.findings if own.code == "two-image-sizes")
    assert list(finding.views) == tracks.image_ids[odd].tolist()


def test_too_few_turned_images_for_a_camera_are_left_out(tmp_path):
    tracks, poses = table([2, 7, 12], "turned", seed=2)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered) == ("partial", 13)
    assert against(tmp_path, tracks, poses).auc(5) > 90


def test_turned_images_are_named_where_a_long_lens_hides_them(tmp_path):
    rng = np.random.default_rng([100675, 884])
    report = reconstruct(some_turned(generate_scene(rng, SceneOptions(obs_per_view=400)), rng), tmp_path)
    assert {"mixed-image-sizes", "two-image-sizes"} & {finding.code for finding in report.findings}


def test_images_of_one_size_are_solved_once(tmp_path):
    report = reconstruct(table([], "turned", seed=3)[0], tmp_path)
    assert (report.status, len(report.cameras)) == ("ok", 1)
    assert "another size" not in (tmp_path / "gasfm.log").read_text(encoding="utf-8")
