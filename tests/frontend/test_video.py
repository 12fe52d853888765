"""From a video to frames and a model."""

import weakref

import cv2
import numpy as np
import pycolmap
import pytest
from PIL import Image

from examples.render import orbit
from gasfm_cli import InputError, export_model, reconstruct
from gasfm_cli.frontend.video import keyframes as video
from gasfm_cli.jobs import photos as photo_job
from gasfm_cli.runtime.stages import Stages
from tests.photos import save_video, score, shoot

CAMERA = pycolmap.Camera(model="SIMPLE_PINHOLE", width=320, height=240, params=[300, 160, 120])
POSES = orbit(120)


@pytest.fixture(scope="module")
def ring():
    return shoot(POSES, CAMERA)


def pan(offsets_px):
    wall = cv2.resize(np.random.default_rng(0).integers(0, 256, (20, 300, 3), np.uint8), (1800, 120))
    return [wall[:, offset : offset + 160].copy() for offset in offsets_px]


def chosen(path, folder, step=0.1):
    folder.mkdir()
    video.write_frames(path, folder, step, Stages())
    return np.array(sorted(int(file.stem) for file in folder.iterdir()))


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
    assert len(export_model(out, out / "images", tmp_path / "splat").names) == report.registered


def test_a_stopped_run_keeps_its_frames_and_a_new_result_replaces_the_old_frames(ring, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    out = tmp_path / "out"
    reconstruct(save_video(tmp_path / "long.mkv", ring[:16]), out)
    old = {file: file.read_bytes() for file in out.rglob("*.*")}
    short = save_video(tmp_path / "short.avi", ring[30:54:3])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(photo_job, "solve", interrupt)
        reconstruct(short, out, overwrite=True)
    assert all(file.read_bytes() == data for file, data in old.items())
    monkeypatch.setattr(video, "write_frames", None)
    report = reconstruct(short, out, overwrite=True)
    assert sorted(file.name for file in (out / "images").iterdir()) == [view.name for view in report.views]
    assert report.num_views <= 8


def test_frames_follow_motion_not_time(tmp_path):
    offsets = np.cumsum([1] * 100 + [0] * 100 + [4] * 100)  # slow, still, fast
    frames = chosen(save_video(tmp_path / "pan.mp4", pan(offsets)), tmp_path / "frames")
    assert 9 <= np.diff(offsets[frames]).min() <= np.diff(offsets[frames]).max() <= 17  # 0.6 to 1 step of 16 px


def test_sharp_frames_are_preferred(tmp_path):
    pictures = [pixels if i % 4 == 1 else cv2.blur(pixels, (7, 1)) for i, pixels in enumerate(pan(range(400)))]
    assert set(chosen(save_video(tmp_path / "pan.mp4", pictures), tmp_path / "frames")[:-1] % 4) == {1}


def test_only_a_few_frames_are_held_at_a_time(tmp_path, monkeypatch):
    alive, most, measured = weakref.WeakSet(), [], video._measured

    def counted(*arguments):
        for frame in measured(*arguments):
            alive.add(frame)
            most.append(len(alive))
            yield frame

    monkeypatch.setattr(video, "_measured", counted)
    chosen(save_video(tmp_path / "pan.mp4", pan(range(0, 900, 3))), tmp_path / "frames")
    assert (len(most), max(most) <= 4) == (300, True)


def test_a_video_that_was_cut_short_gives_the_frames_it_has(tmp_path):
    path = save_video(tmp_path / "pan.mkv", pan(range(0, 1500, 5)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert 120 < chosen(path, tmp_path / "frames").max() < 180


@pytest.mark.parametrize("fault", ["does not move", "damaged", "give its file"])
def test_unusable_video_is_refused_and_leaves_nothing(tmp_path, fault):
    path = save_video(tmp_path / "a.mp4", pan([0] * 20))
    if fault == "damaged":
        path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=fault):
        reconstruct(tmp_path if fault == "give its file" else path, tmp_path / "out")
    assert list(tmp_path.iterdir()) == [path]
