"""From a video to keyframes and a model."""

import numpy as np
import pycolmap
import pytest
from PIL import Image

from examples.render import orbit
from gasfm_cli import InputError, export_model, reconstruct
from gasfm_cli.frontend.video import keyframes as video
from gasfm_cli.jobs import attempts
from tests.photos import found, pan, save_video, score, shoot

CAMERA = pycolmap.Camera(model="SIMPLE_PINHOLE", width=320, height=240, params=[300, 160, 120])


POSES = orbit(120)


@pytest.fixture(scope="module")
def ring():
    return shoot(POSES, CAMERA)


def test_a_ring_on_its_side_comes_out_upright_and_closed(ring, tmp_path):
    out = tmp_path / "out"
    report = reconstruct(save_video(tmp_path / "ring.MP4", ring, rotation=-90), out)
    names = sorted(file.name for file in (out / "images").iterdir())
    frames = np.array([int(name[:6]) for name in names])
    assert (report.status, [view.name for view in report.views], 20 <= len(names) < 80) == ("ok", names, True)
    assert np.abs(np.array(Image.open(out / "images" / names[3]), int) - ring[frames[3]]).mean() < 6
    assert score(out, POSES[frames], names).auc(5) > 88
    tracks = [
        {seen.image_id for seen in point.track.elements} for point in pycolmap.Reconstruction(out).points3D.values()
    ]
    assert sum({1, len(names)} <= track for track in tracks) > 30
    assert "was not refined" in (out / "gasfm.log").read_text()
    assert len(export_model(out, out / "images", tmp_path / "splat").names) == report.registered


def test_a_stopped_run_keeps_its_frames_and_a_new_result_replaces_the_old_frames(ring, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    out = tmp_path / "out"
    reconstruct(save_video(tmp_path / "long.mkv", ring[:16]), out)
    old = {file: file.read_bytes() for file in out.rglob("*.*")}
    short = save_video(tmp_path / "short.avi", ring[30:54:3])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(attempts, "solve", interrupt)
        reconstruct(short, out, overwrite=True)
    assert all(file.read_bytes() == data for file, data in old.items())
    monkeypatch.setattr(video, "write_keyframes", None)
    report = reconstruct(short, out, overwrite=True)
    assert sorted(file.name for file in (out / "images").iterdir()) == [view.name for view in report.views]
    assert found(report, "keyframes-chosen")[0].figures == {"keyframes": report.num_views, "frames": 8}


@pytest.mark.parametrize("fault", ["does not move", "damaged"])
@pytest.mark.parametrize("source", ["clips", "clips/a.mp4"])
def test_unusable_video_is_refused_and_leaves_nothing(tmp_path, fault, source):
    (tmp_path / "clips").mkdir()
    path = save_video(tmp_path / "clips/a.mp4", pan([0] * 20))
    if fault == "damaged":
        path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=fault):
        reconstruct(tmp_path / source, tmp_path / "out")
    assert sorted(tmp_path.rglob("*")) == [path.parent, path]
