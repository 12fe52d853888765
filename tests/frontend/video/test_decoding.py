"""Frames come out as a player shows them."""

from fractions import Fraction

import av
import numpy as np
import pytest

from gasfm_cli.frontend.video.decoding import open_clip
from tests.photos import pan

BT2020_FROM_BT709 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])


def encode(path, frames, x264="", pixel_format="yuv420p"):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 30, {"crf": "8", "x264-params": x264})
        stream.width, stream.height, stream.pix_fmt = frames[0].width, frames[0].height, pixel_format
        for frame in [*frames, None]:
            container.mux(stream.encode(frame))
    return path


def shown(path):
    with open_clip(path) as decoder:
        return [decoder.rgb(frame).astype(int) for frame in decoder.frames()]


def hdr_signal(nits, transfer):
    if transfer == "smpte2084":
        power = (nits / 10_000) ** 0.1593017578125
        return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    light = nits / 1000 * (nits @ [0.2627, 0.6780, 0.0593] / 1000)[..., None] ** (-1 / 6)
    upper = 0.17883277 * np.log(np.maximum(12 * light - 0.28466892, 1e-6)) + 0.55991073
    return np.where(light <= 1 / 12, np.sqrt(3 * light), upper)


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
def test_hdr_keeps_its_colours_and_its_highlights(tmp_path, transfer):
    colours = np.array([[40, 40, 40], [180, 60, 50], [50, 150, 90], [70, 90, 190], [255] * 3, [330] * 3, [440] * 3])
    signal = hdr_signal(203 * (colours / 255) ** 2.4 @ BT2020_FROM_BT709.T, transfer)
    patches = np.uint16(65535 * signal)[None].repeat(16, axis=0).repeat(16, axis=1)
    frame = av.VideoFrame.from_ndarray(patches, "rgb48le")
    frame = frame.reformat(format="yuv420p10le", dst_colorspace="ITU709", dst_color_range="MPEG")
    tags = f"colorprim=bt2020:colormatrix=bt709:transfer={transfer}"
    result = shown(encode(tmp_path / "hdr.mp4", [frame], tags, "yuv420p10le"))[0][8, 8::16]
    assert np.abs(result[:4] - colours[:4]).max() <= 6
    assert 220 < result[4, 1] < result[5, 1] < result[6, 1] < 255


@pytest.mark.parametrize(("order", "first_row"), [("tff", 0), ("bff", 1)])
def test_an_interlaced_frame_shows_its_first_field(tmp_path, order, first_row):
    grey = np.array(pan(range(0, 60, 5)))[..., [0, 0, 0]]
    early, woven = grey[::2], grey[1::2].copy()
    for field, frame in zip(early, woven, strict=True):
        frame[first_row::2] = field[first_row::2]
    graph = av.filter.Graph()  # the encoder takes the order from the frames' flags, which only a filter can set
    source = graph.add_buffer(width=160, height=120, format="rgb24", time_base=Fraction(1, 30))
    graph.link_nodes(source, graph.add("setfield", order), graph.add("buffersink")).configure()
    flagged = [graph.push(av.VideoFrame.from_ndarray(pixels, "rgb24")) or graph.pull() for pixels in woven]
    frames = shown(encode(tmp_path / "a.mp4", flagged, f"{order}=1"))
    assert len(frames) == 6
    assert np.abs(np.array(frames) - early).mean() < np.abs(np.array(woven, int) - early).mean() / 3


def test_times_follow_the_timestamps_where_the_frame_rate_varies(tmp_path):
    frames = [av.VideoFrame.from_ndarray(pixels, "rgb24") for pixels in pan(range(4))]
    for frame, stamp in zip(frames, (3, 4, 7, 8), strict=True):
        frame.pts, frame.time_base = stamp, Fraction(1, 30)
    with open_clip(encode(tmp_path / "a.mp4", frames)) as decoder:
        list(decoder.frames())
    assert decoder.times_s == pytest.approx(np.array([0, 1, 4, 5]) / 30)
