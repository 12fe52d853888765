import numpy as np
import pytest

from gasfm_cli import InputError
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.scene import Poses, placeholder_name
from tests.evaluation.poses import LINE, MOVE, named
from tests.scenes import arc


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("poses", [arc(8), LINE, arc(2)])
def test_a_known_similarity_gives_zero_error_and_is_found(poses, robust):
    result = compare(named(poses), named(MOVE.of_poses(poses)), robust)
    assert max(result.rotation_errors_deg.max(), result.position_errors.max()) < 1e-8
    assert result.auc(0.5) == pytest.approx(100)
    assert result.similarity.scale == pytest.approx(MOVE.scale)
    np.testing.assert_allclose(result.similarity.rotation, MOVE.rotation, atol=1e-9)


def test_a_mirrored_model_has_a_large_error():
    poses, flip = arc(10, 120), np.diag([1.0, 1, -1])
    for mirrored in (
        Poses(flip @ poses.rotations @ flip, -poses.centres @ flip),
        Poses(poses.rotations, -poses.centres),
    ):
        result = compare(named(mirrored), named(poses))
        assert result.auc(10) < 5
        assert max(result.rotation_errors_deg.mean() / 20, result.position_errors.mean() / result.scene_size / 0.2) > 1


def test_robust_alignment_is_not_moved_by_a_stray_camera():
    poses, stray = arc(10), arc(10)
    stray.rotations[0], stray.centres[0] = MOVE.rotation, (9, 9, 9)
    assert compare(named(stray), named(poses)).rotation_errors_deg[1:].min() > 1
    robust = compare(named(stray), named(poses), robust=True)
    assert max(robust.rotation_errors_deg[1:].max(), robust.position_errors[1:].max()) < 1e-4


def test_images_match_by_name_then_by_id_and_missing_ones_count_against_the_auc():
    poses, some = arc(5), np.array([3, 0, 1, 4])
    by_name = compare(named(poses[some], tuple(f"img{i}.jpg" for i in some)), named(poses))
    by_id = compare(named(poses[some], tuple(map(placeholder_name, some)), some + 1), named(poses))
    assert (by_name.matched_by, by_id.matched_by) == ("name", "id")
    assert by_name.auc(1) == by_id.auc(1) == pytest.approx(100 * 6 / 10)
    with pytest.raises(InputError, match="no images in common"):
        compare(named(poses, tuple("abcde")), named(poses))
