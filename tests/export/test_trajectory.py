"""`export --format tum`."""

import json

import numpy as np
import pycolmap
import pytest

from examples.render import orbit
from gasfm_cli import evaluate, export_model

POSES = orbit(4)


def model_of(folder, names):
    model = pycolmap.Reconstruction()
    model.add_camera_with_trivial_rig(pycolmap.Camera.create_from_model_name(1, "SIMPLE_PINHOLE", 300, 320, 240))
    for i, name in enumerate(names):
        image = pycolmap.Image(name, np.zeros((0, 2)), 1, i + 1)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(POSES.cam_from_world[i]))
    folder.mkdir()
    model.write(folder)
    return folder


@pytest.mark.parametrize(
    ("names", "times", "code"),
    [
        ([f"130503122{i}.500000.png" for i in range(4)], 1305031220.5 + np.arange(4), "export-times-from-names"),
        ([f"140371527{i}250000000.png" for i in range(4)], 1403715270.25 + np.arange(4), "export-times-from-names"),
        (["f_8.jpg", "f_9.jpg", "f_10.jpg", "f_20.jpg"], [8, 9, 10, 20], "export-times-unknown"),
        (["a.jpg", "b.jpg", "c.jpg", "d.jpg"], [0, 1, 2, 3], "export-times-unknown"),
    ],
)
def test_the_trajectory_has_the_models_poses_and_the_times_in_the_names(tmp_path, names, times, code):
    model = model_of(tmp_path / "model", names)
    result = export_model(model, None, tmp_path / "out", format="tum")
    rows = np.loadtxt(tmp_path / "out/trajectory.txt")
    assert rows[:, 0] == pytest.approx(times, rel=0, abs=1e-5)
    assert rows[:, 1:4] == pytest.approx(POSES.centres, abs=1e-8)
    assert pycolmap.Rotation3d(rows[1, 4:]).matrix() == pytest.approx(POSES.rotations[1].T, abs=1e-7)
    assert evaluate(model, tmp_path / "out/trajectory.txt").rotation_error_deg.worst < 1e-4
    assert [finding.code for finding in result.findings] == [code]


def test_each_clip_gets_a_file_with_its_own_times(cli, tmp_path):
    times = {"a/000000.jpg": 0.0, "a/000007.jpg": 0.25, "b/000002.jpg": 0.08, "b/000003.jpg": 0.12}
    model = model_of(tmp_path / "model", times)
    views = [{"name": name, "time_s": time} for name, time in times.items()]
    (model / "report.json").write_text(json.dumps({"format": "gasfm-report", "views": views}))
    assert cli("export", model, "--out", tmp_path / "out", "--format", "tum")[0] == 0
    written = [np.loadtxt(tmp_path / f"out/trajectory_{clip}.txt")[:, 0].tolist() for clip in "ab"]
    assert written == [[0, 0.25], [0.08, 0.12]]
    status, printed = cli("export", model, "--out", tmp_path / "splat")
    assert (status, "needs --images" in printed) == (2, True)
