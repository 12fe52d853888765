import av
import pytest

from gasfm_cli import InputError, reconstruct
from tests.photos import pan


def test_a_colour_space_that_does_not_exist_is_blamed_on_the_video(tmp_path):
    with av.open(str(tmp_path / "clip.mkv"), "w") as container:
        stream = container.add_stream("mpeg4", rate=30, width=160, height=120)
        stream.codec_context.colorspace = 15
        for pixels in pan(range(0, 100, 10)):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
    with pytest.raises(InputError, match=r"clip\.mkv: its frames cannot be converted"):
        reconstruct(tmp_path / "clip.mkv", tmp_path / "out")
