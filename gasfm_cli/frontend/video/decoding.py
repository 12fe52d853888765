"""Decode a clip into the frames that a player shows. It loads FFmpeg, which takes a while."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

import av
import av.filter
import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.pixels import MAX_MEGAPIXELS
from gasfm_cli.frontend.video.display import as_displayed, largest_stream
from gasfm_cli.frontend.video.motion import preview_size
from gasfm_cli.frontend.video.tone_mapping import HDR_TRANSFERS, tone_map

# Containers that hold their own data. FFmpeg would also follow playlists to other files and to the network.
CONTAINERS = "mov,matroska,avi,mpegts,mpeg,flv,asf,ogg,mxf"
DEFAULT_RATE = 25  # frames a second, as FFmpeg assumes
LENS_TAGS = ("make", "model", "lens_model", "focal_length.35mm_equivalent")  # the ends of QuickTime's keys


def _run_filter(frames: Iterator[av.VideoFrame], name: str, arguments: str) -> Iterator[av.VideoFrame]:
    first = next(frames)
    graph = av.filter.Graph()
    source = graph.add_buffer(width=first.width, height=first.height, format=first.format, time_base=first.time_base)
    graph.link_nodes(source, graph.add(name, arguments), graph.add("buffersink")).configure()
    for frame in chain([first], frames):
        yield from _push(graph, frame.reformat(first.width, first.height, first.format.name))
    yield from _push(graph, None)


def _push(graph: av.filter.Graph, frame: av.VideoFrame | None) -> Iterator[av.VideoFrame]:
    graph.vpush(frame)
    with suppress(av.BlockingIOError, av.EOFError):
        while True:
            yield graph.vpull()


def _deinterlaced(frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
    """A frame that is flagged as interlaced keeps its first field, so that it shows one instant."""
    for frame in frames:
        if frame.interlaced_frame:
            yield from _run_filter(chain([frame], frames), "bwdif", "mode=send_frame:deint=interlaced")
            return
        yield frame


class Decoder:
    """One pass through a clip."""

    def __init__(self, container: InputContainer, stream: av.VideoStream) -> None:
        self.is_damaged = False
        self.times_s: list[float] = []  # of each frame so far, from the first
        self._container = container
        self._stream = stream
        self._reformatter = VideoReformatter()
        self._preview_size = preview_size((stream.width, stream.height))

    @property
    def duration_s(self) -> float:
        return (self._container.duration or 0) / av.time_base

    @property
    def is_hdr(self) -> bool:
        return self._stream.codec_context.color_trc in HDR_TRANSFERS

    @property
    def expected_frames(self) -> int:
        return self._stream.frames or round(self.duration_s * float(self._stream.average_rate or 0))

    @property
    def lens(self) -> str:
        """The device, lens and zoom that the clip's tags name. Empty unless they name all of these."""
        tags = {**self._container.metadata, **self._stream.metadata}
        values = [next((tags[key] for key in tags if f".{key}".endswith(f".{end}")), "") for end in LENS_TAGS]
        return " / ".join(values) if all(values) else ""

    def frames(self) -> Iterator[av.VideoFrame]:
        return _deinterlaced(self._timed(self._decoded()))

    def preview(self, frame: av.VideoFrame) -> np.ndarray:
        small = self._reformatter.reformat(frame, *self._preview_size, "gray", interpolation="AREA")
        return np.array(small.to_ndarray(), np.uint8)

    def rgb(self, frame: av.VideoFrame) -> np.ndarray:
        """Upright, with square pixels, and in the standard dynamic range."""
        width = round(frame.width * float(self._stream.sample_aspect_ratio or 1))
        transfer = self._stream.codec_context.color_trc
        if transfer in HDR_TRANSFERS:
            pixels = tone_map(frame.to_ndarray(width=width, height=frame.height, format="rgb48le"), transfer)
        else:
            pixels = frame.to_ndarray(width=width, height=frame.height, format="rgb24")
        return as_displayed(pixels, frame)

    def _decoded(self) -> Iterator[av.VideoFrame]:
        """Goes on past damaged packets, and as far as a file that was cut short."""
        try:
            for packet in self._container.demux(self._stream):
                self.is_damaged |= packet.is_corrupt
                try:
                    yield from self._stream.decode(packet)
                except av.FFmpegError:
                    self.is_damaged = True
        except av.FFmpegError:
            self.is_damaged = True

    def _timed(self, frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        """Notes each frame's time. Where a timestamp is missing or goes back, the frame rate stands in."""
        usual_gap_s = 1 / float(self._stream.guessed_rate or DEFAULT_RATE)
        last_stamp_s = None
        for frame in frames:
            stamp_s = frame.time
            gap_s = 0.0 if stamp_s is None or last_stamp_s is None else stamp_s - last_stamp_s
            self.times_s.append(self.times_s[-1] + (gap_s if gap_s > 0 else usual_gap_s) if self.times_s else 0.0)
            last_stamp_s = stamp_s
            yield frame


@contextmanager
def open_clip(path: Path) -> Iterator[Decoder]:
    try:
        container = av.open(
            f"file:{path.resolve()}", options={"format_whitelist": CONTAINERS}, metadata_errors="ignore"
        )
    except av.FFmpegError as error:
        raise InputError(
            f"{path}: this video is damaged, cut short or of an unknown kind ({error.strerror}). Get an intact copy."
        ) from error
    with container:
        stream = largest_stream(container)
        if stream is None:
            raise InputError(f"{path}: holds no video that gasfm can decode. Convert it to H.264.")
        if stream.width * stream.height > MAX_MEGAPIXELS * 10**6:
            raise InputError(f"{path}: its frames are larger than the limit of {MAX_MEGAPIXELS} megapixels.")
        stream.thread_type = "AUTO"
        try:
            yield Decoder(container, stream)
        except av.FFmpegError as error:  # some are OSErrors, which the caller would take for those of the disk
            raise InputError(
                f"{path}: its frames cannot be converted ({error.strerror}), so its header may be damaged. "
                "Get an intact copy, or convert it to H.264."
            ) from error
