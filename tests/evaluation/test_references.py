"""Files of poses as the reference of `evaluate`, and models that are damaged."""

import json
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import InputError, evaluate
from gasfm_cli.evaluation.model import score_model
from gasfm_cli.sfm.colmap.reconstruction import build_model
from tests.io.trajectories.samples import (
    NAMES,
    POSES,
    TIMES,
    bal,
    bundler,
    kitti,
    lines,
    transforms,
    tum,
    world_from_cam,
)
from tests.scenes import cloud, observe

POINTS = cloud(30)
TRACKS = observe(POSES, POINTS)


def write_model(folder, names=NAMES, missing=(), text=False):
    poses, tracks = POSES.only(~np.isin(np.arange(8), missing)), replace(TRACKS, names=tuple(names))
    model = build_model(tracks, poses, np.column_stack([POINTS, np.ones(30)]), poses.registered[tracks.view])
    folder.mkdir(exist_ok=True)
    (model.write_text if text else model.write_binary)(folder)
    return folder


@pytest.fixture
def score(tmp_path):
    def score(text, **model):
        (tmp_path / "poses").write_text(text)
        return evaluate(write_model(tmp_path / "model", **model), tmp_path / "poses")

    return score


@pytest.mark.parametrize(
    ("text", "names", "matched_by"),
    [
        (transforms([f"./images/{name}" for name in NAMES]), NAMES, "name"),
        (transforms([f"./train/{name[:-4]}" for name in NAMES]), NAMES, "name"),
        (
            transforms([f"rig/{i % 2}/{i // 2}.png" for i in range(8)]),
            [f"{i % 2}/{i // 2}.png" for i in range(8)],
            "name",
        ),
        (transforms([f"images/frame_{8 - i:05d}.jpg" for i in range(8)], colmap_im_id=range(1, 9)), NAMES, "id"),
        (tum(), [f"rgb/{time + 0.004:.6f}.png" for time in TIMES], "time"),
        (tum(), [f"{round(time * 1e9)}.png" for time in TIMES], "time"),
        (tum(TIMES[::-1]), [f"{time:.6f}" for time in TIMES[::-1]], "time"),
        (tum(), NAMES, "order"),
        (tum(scalar_first=True).replace(" ", ","), NAMES, "order"),
        (tum(np.arange(8)), [f"{i + 1}.png" for i in range(8)], "order"),
        (kitti(), NAMES, "order"),
        (bundler(), NAMES, "id"),
        (bal(), NAMES, "id"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 9 else "",
)
def test_pose_files_score_in_full_on_either_side(score, tmp_path, text, names, matched_by):
    for result in (score(text, names=names), evaluate(tmp_path / "poses", tmp_path / "model")):
        assert (result.registered, result.num_views, result.matched_by) == (8, 8, matched_by)
        assert result.auc["1"] > 99.9


def test_bundler_images_take_their_names_from_the_list(score, tmp_path):
    (tmp_path / "list.txt").write_text("".join(f"images/{name} 0 900.5\n" for name in [*NAMES, "empty.jpg"]))
    assert score(bundler()).matched_by == "name"


@pytest.mark.parametrize(
    ("text", "names", "matched_by"),
    [
        (tum(), [f"{time:.6f}.png" for time in TIMES], "time"),
        (tum(), NAMES, "order"),
        (kitti(), [f"{i:06d}.png" for i in range(8)], "frame number"),
        (kitti(), [f"{i + 1}.png" for i in range(8)], "frame number"),
    ],
    ids=range(4),
)
def test_an_image_that_the_model_lacks_shifts_no_pose_and_counts_against_it(score, text, names, matched_by):
    result = score(text, names=names, missing=[2])
    assert (result.registered, result.num_views, result.matched_by) == (7, 8, matched_by)
    assert result.auc["1"] == pytest.approx(100 * 21 / 28, abs=0.1)


def test_a_dense_trajectory_is_sampled_at_the_images_of_the_report(score, tmp_path):
    text = tum((TIMES[:, None] + np.arange(5) / 100).ravel(), POSES[np.repeat(np.arange(8), 5)])
    names = [f"{time:.6f}.png" for time in TIMES]
    assert score(text, names=names, missing=[2]).num_views == 7
    views = [{"image_id": i + 1, "name": name} for i, name in enumerate(names)]
    (tmp_path / "model/report.json").write_text(json.dumps({"views": views}))
    result = score(text, names=names, missing=[2])
    assert (result.registered, result.num_views, result.rotation_error_deg.worst < 1e-3) == (7, 8, True)
    with pytest.raises(InputError, match="40 poses for 8 images"):
        score(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n/a" + kitti()[kitti().index(" ") :], "line 1: is not 12 numbers"),
        (kitti() + "#DIV/0!" + kitti()[kitti().index(" ") :], "line 9: is not 12 numbers"),
        (tum() + "1 2 3\n", "line 10: is not 8 numbers"),
        (tum() + "9 9 9 9 9 9 9 9\n", "line 10: holds no valid rotation"),
        (lines(world_from_cam().transpose(0, 2, 1).reshape(8, 12)), "line 1: holds no valid rotation"),
        (transforms(NAMES)[:-30], "not valid JSON"),
        (transforms(NAMES).replace("file_path", "path"), "must list a file_path"),
        ("image,track,x,y\n", "holds no poses"),
    ],
    ids=range(8),
)
def test_broken_pose_files_name_the_cause(score, text, cause):
    with pytest.raises(InputError, match=cause):
        score(text)


def test_the_command_says_how_a_trajectory_was_matched(cli, tmp_path):
    (tmp_path / "poses.txt").write_text(kitti())
    status, printed = cli("evaluate", write_model(tmp_path / "model"), "--reference", tmp_path / "poses.txt")
    assert (status, "matched by order" in printed) == (0, True)
    status, printed = cli("info", tmp_path / "poses.txt")
    assert (status, "--reference" in printed) == (2, True)


@pytest.mark.parametrize("stem", ["cameras", "images", "points3D", "rigs", "frames"])
def test_a_damaged_binary_file_is_named_before_pycolmap_sees_it(tmp_path, monkeypatch, stem):
    reference, file = write_model(tmp_path / "reference"), write_model(tmp_path / "model") / f"{stem}.bin"
    whole = file.read_bytes()
    monkeypatch.delattr(pycolmap, "Reconstruction")
    cuts = {0, 4, 8, *np.linspace(9, len(whole) - 1, 12, dtype=int).tolist()}
    for content in [*(whole[:size] for size in cuts), (2**60).to_bytes(8, "little") + whole[8:]]:
        file.write_bytes(content)
        with pytest.raises(InputError, match=rf"{stem}\.bin: .*(cut short|empty)"):
            evaluate(tmp_path / "model", reference)


def test_a_track_through_a_missing_keypoint_is_refused(tmp_path):
    file = write_model(tmp_path / "model") / "points3D.bin"
    file.write_bytes(file.read_bytes()[:-4] + (10**6).to_bytes(4, "little"))
    with pytest.raises(InputError, match="do not agree"):
        evaluate(tmp_path / "model", tmp_path / "model")


@pytest.mark.parametrize("stem", ["points3D", "frames"])
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_cut_text_file_is_named(tmp_path, stem, share):
    file = write_model(tmp_path / "model", text=True) / f"{stem}.txt"
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(InputError, match=rf"{stem}\.txt: .*(cut short|empty)"):
        evaluate(tmp_path / "model", tmp_path / "model")


def test_a_model_without_its_points_is_scored_by_its_poses_and_says_so(tmp_path):
    (write_model(tmp_path) / "points3D.bin").unlink()
    scored = score_model(tmp_path, tmp_path)
    assert (scored.evaluation.registered, scored.evaluation.reprojection_error_px) == (8, None)
    assert "points3D.bin is missing" in scored.notes[0]


def test_a_model_with_a_rig_passes_the_check(tmp_path):
    options = pycolmap.SyntheticDatasetOptions(num_rigs=2, num_cameras_per_rig=3, num_frames_per_rig=2, num_points3D=20)
    pycolmap.synthesize_dataset(options).write_binary(tmp_path)
    assert evaluate(tmp_path, tmp_path).reprojection_error_px < 1e-6
