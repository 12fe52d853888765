"""The choice of a video's keyframes."""

import gc

import av
import cv2
import numpy as np
import pytest

from gasfm_cli.frontend.video import keyframes as video
from gasfm_cli.frontend.video.decoding import Decoder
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


@pytest.mark.parametrize("all_frames", [False, True])
def test_only_a_few_frames_are_held_at_a_time(tmp_path, monkeypatch, all_frames):
    held, decode = [], Decoder.frames

    def counted(decoder):
        for index, frame in enumerate(decode(decoder)):
            if index == 250:
                held.append(sum(type(thing) is av.VideoFrame for thing in gc.get_objects()))
            yield frame

    monkeypatch.setattr(Decoder, "frames", counted)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    video.write_keyframes(save_video(tmp_path / "pan.mp4", pan(range(0, 900, 3))), tmp_path, 0.1, Stages(), all_frames)
    assert 0 < max(held) <= 16


def test_a_video_that_was_cut_short_gives_the_frames_it_has(tmp_path):
    path = save_video(tmp_path / "pan.mkv", pan(range(0, 1500, 5)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert 120 < chosen(path, tmp_path / "frames").max() < 180


@pytest.mark.parametrize(("fade", "colour"), [(6, 0), (45, 0), (12, 255)])
def test_titles_and_fades_are_passed_over(tmp_path, fade, colour):
    index = np.arange(300)
    gains = np.minimum(np.min([index, index[::-1], abs(index - 150)], axis=0) / fade, 1)
    card = np.full((120, 160, 3), (30, 60, 120), np.uint8)
    cv2.putText(card, "Part 1", (10, 70), cv2.FONT_HERSHEY_DUPLEX, 1, (250, 250, 250), 2)
    faded = [np.uint8(gain * pixels + (1 - gain) * colour) for pixels, gain in zip(pan(2 * index), gains, strict=True)]
    clip = save_video(tmp_path / "edited.mp4", [card] * 10 + faded)
    (tmp_path / "frames").mkdir()
    video.write_keyframes(clip, tmp_path / "frames", 0.1, Stages(), all_frames=True)
    written = {int(file.stem) - 10 for file in (tmp_path / "frames").iterdir()}
    assert set(index[gains >= 0.95]) <= written <= set(index[gains > 0.7])


def test_a_walk_into_the_shade_is_no_fade(tmp_path):
    gains = np.interp(range(120), [40, 60], [1, 0.3])
    pictures = [np.uint8(gain * pixels) for pixels, gain in zip(pan(range(0, 360, 3)), gains, strict=True)]
    assert video.write_keyframes(save_video(tmp_path / "shade.mp4", pictures), tmp_path, 0.1, Stages()).spoilt == 0
