"""The stream that is taken, and the way round that its frames are written."""

import av
import numpy as np
import pytest
from PIL import Image

from gasfm_cli.frontend.video.display import as_displayed, largest_stream
from gasfm_cli.frontend.video.keyframes import write_keyframes
from gasfm_cli.runtime.stages import Stages
from tests.photos import pan


def save_streams(path, clips, **display):
    with av.open(str(path), "w") as container:
        streams = [container.add_stream("mpeg4", rate=30, options={"qmax": "3"}) for _ in clips]
        for stream, pictures in zip(streams, clips, strict=True):
            stream.height, stream.width = pictures[0].shape[:2]
            if display:
                stream.set_display_rotation(**display)
        for stream, pictures in zip(streams, clips, strict=True):
            for pixels in pictures:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), "rgb24")))
            container.mux(stream.encode())
    return path


@pytest.mark.parametrize("place", range(3))
def test_footage_is_taken_rather_than_a_preview_or_a_larger_still(tmp_path, place):
    footage = pan(range(0, 30, 3))
    clips = [[pixels[::2, ::2] for pixels in footage], [np.zeros((480, 640, 3), np.uint8)]]
    clips.insert(place, footage)
    with av.open(str(save_streams(tmp_path / "clip.mp4", clips))) as container:
        assert largest_stream(container).index == place


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("flip", [None, "hflip", "vflip"])
def test_frames_are_turned_and_then_mirrored_as_the_display_matrix_says(tmp_path, degrees, flip):
    path = save_streams(tmp_path / "clip.mp4", [pan([0, 3])], degrees=degrees, **({flip: True} if flip else {}))
    with av.open(str(path)) as container:
        frame = next(container.decode(video=0))
    stored = frame.to_ndarray(format="rgb24")
    turned = np.rot90(stored, degrees // 90)
    shown = {None: turned, "hflip": turned[:, ::-1], "vflip": turned[::-1]}[flip]
    np.testing.assert_array_equal(as_displayed(stored, frame), shown)


def test_keyframes_come_from_the_footage_as_it_is_shown(tmp_path):
    shown = pan(range(0, 60, 3))
    stored = [pixels[:, ::-1] for pixels in shown]
    path = save_streams(tmp_path / "clip.mp4", [[pixels[::2, ::2] for pixels in stored], stored], degrees=0, hflip=True)
    (tmp_path / "frames").mkdir()
    write_keyframes(path, tmp_path / "frames", 0.1, Stages())
    first = min((tmp_path / "frames").iterdir())
    assert np.abs(np.array(Image.open(first), float) - shown[int(first.stem)]).mean() < 10
