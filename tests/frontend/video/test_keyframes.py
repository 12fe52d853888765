"""The choice of a video's keyframes."""

import weakref

import cv2
import numpy as np

from gasfm_cli.frontend.video import keyframes as video
from gasfm_cli.runtime.stages import Stages
from tests.photos import pan, save_video


def chosen(path, folder, step=0.1):
    folder.mkdir()
    video.write_keyframes(path, folder, step, Stages())
    return np.array(sorted(int(file.stem) for file in folder.iterdir()))


def test_frames_follow_motion_not_time(tmp_path):
    offsets = np.cumsum([1] * 100 + [0] * 100 + [4] * 100)  # slow, still, fast
    frames = chosen(save_video(tmp_path / "pan.mp4", pan(offsets)), tmp_path / "frames")
    assert 9 <= np.diff(offsets[frames]).min() <= np.diff(offsets[frames]).max() <= 17  # 0.6 to 1 step of 16 px


def test_sharp_frames_are_preferred(tmp_path):
    pictures = [pixels if i % 4 == 1 else cv2.blur(pixels, (7, 1)) for i, pixels in enumerate(pan(range(400)))]
    assert set(chosen(save_video(tmp_path / "pan.mp4", pictures), tmp_path / "frames")[:-1] % 4) == {1}


def test_only_a_few_frames_are_held_at_a_time(tmp_path, monkeypatch):
    alive, most, measured = weakref.WeakSet(), [], video._measure_frames

    def counted(*arguments):
        for frame in measured(*arguments):
            alive.add(frame)
            most.append(len(alive))
            yield frame

    monkeypatch.setattr(video, "_measure_frames", counted)
    chosen(save_video(tmp_path / "pan.mp4", pan(range(0, 900, 3))), tmp_path / "frames")
    assert (len(most), max(most) <= 4) == (300, True)


def test_a_video_that_was_cut_short_gives_the_frames_it_has(tmp_path):
    path = save_video(tmp_path / "pan.mkv", pan(range(0, 1500, 5)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert 120 < chosen(path, tmp_path / "frames").max() < 180
