"""Choose sharp frames from a video by how far the picture has moved. One frame at a time is held in memory."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import av
import cv2
import numpy as np
from av.video.reformatter import VideoReformatter
from PIL import Image

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.pixels import MAX_MEGAPIXELS
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.video.display import as_displayed, largest_stream
from gasfm_cli.frontend.video.summary import KeyframeSummary

log = logging.getLogger(__name__)

# Containers that hold their own data. FFmpeg would also follow playlists to other files and to the network.
CONTAINERS = "mov,matroska,avi,mpegts,mpeg,flv,asf,ogg,mxf"
PREVIEW_SIDE_PX = 480  # motion and sharpness are measured at this size
NUM_CORNERS = 120
MIN_CORNERS = 8
MOVING_QUANTILE = 0.75  # of the corners' shifts: a quarter of the picture may be a subject before a still backdrop
EARLIEST = 0.6  # of a step: the sharpest frame from here to the step's end is taken
MIN_FRAMES = 24  # a short move is sampled more finely, to give this many
FINEST_STEP = 0.004  # frames that are closer add nothing
JPEG_QUALITY = 95


@dataclass(frozen=True, eq=False)
class _Frame:
    index: int
    picture: av.VideoFrame
    travel: float  # how far the picture has moved since the first frame, in longer sides
    sharpness: float


@dataclass
class _Tally:
    """Of one pass through the video."""

    decoded: int = 0
    chosen: list[int] = field(default_factory=list)
    travel: float = 0.0
    is_damaged: bool = False


class _MotionMeter:
    """Follows corners from a reference frame, renewed once they have moved, so that a tremor does not add up."""

    RENEW_PX = 6.0

    def __init__(self) -> None:
        self._reference = np.zeros((0, 0), np.uint8)
        self._corners: np.ndarray | None = None
        self._travel_px = 0.0

    def _shift_px(self, preview: np.ndarray) -> float | None:
        """None where the reference has nothing to follow."""
        if self._corners is None or len(self._corners) < MIN_CORNERS:
            return None
        moved, found, _ = cv2.calcOpticalFlowPyrLK(
            self._reference, preview, self._corners, self._corners.copy(), winSize=(15, 15), maxLevel=4
        )
        shifts = np.linalg.norm(moved - self._corners, axis=-1)[found > 0]
        if len(shifts) < len(self._corners) / 4:  # a cut, or a swing too fast to follow
            return PREVIEW_SIDE_PX / 10
        return float(np.quantile(shifts, MOVING_QUANTILE))

    def travel(self, preview: np.ndarray) -> float:
        shift_px = self._shift_px(preview)
        travel_px = self._travel_px + (shift_px or 0.0)
        if shift_px is None or shift_px > self.RENEW_PX:
            self._reference = preview
            self._corners = cv2.goodFeaturesToTrack(preview, NUM_CORNERS, qualityLevel=0.01, minDistance=12)
            self._travel_px = travel_px
        return travel_px / PREVIEW_SIDE_PX


@contextmanager
def _opened(path: Path) -> Iterator[av.VideoStream]:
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
        yield stream


def _num_frames(stream: av.VideoStream) -> int:
    seconds = (stream.container.duration or 0) / av.time_base  # type: ignore[attr-defined]
    return stream.frames or round(seconds * float(stream.average_rate or 0))


def _decode(stream: av.VideoStream, tally: _Tally) -> Iterator[av.VideoFrame]:
    """Goes on past damaged packets, and as far as a file that was cut short."""
    try:
        for packet in stream.container.demux(stream):  # type: ignore[attr-defined]
            tally.is_damaged |= packet.is_corrupt
            try:
                yield from stream.decode(packet)
            except av.FFmpegError:
                tally.is_damaged = True
    except av.FFmpegError:
        tally.is_damaged = True


def _measure_frames(stream: av.VideoStream, tally: _Tally, progress: Progress) -> Iterator[_Frame]:
    meter = _MotionMeter()
    reformatter = VideoReformatter()
    scale = PREVIEW_SIDE_PX / max(stream.width, stream.height, 1)
    width, height = (max(round(scale * side), 1) for side in (stream.width, stream.height))
    for index, picture in enumerate(_decode(stream, tally)):
        small = reformatter.reformat(picture, width, height, "gray", interpolation="AREA")
        preview = np.array(small.to_ndarray(), np.uint8)
        sharpness = cv2.norm(cv2.Laplacian(preview, cv2.CV_16S))
        tally.decoded = index + 1
        tally.travel = meter.travel(preview)
        yield _Frame(index, picture, tally.travel, sharpness)
        progress.advance()


def _choose_keyframes(frames: Iterator[_Frame], step: float) -> Iterator[_Frame]:
    """The sharpest frame of each stretch that lies about a step beyond the frame before."""
    last_travel = -EARLIEST * step  # so that the first stretch starts with the first frame
    best = None
    for frame in frames:
        if best and frame.travel - last_travel > step:
            yield best
            last_travel = best.travel
            best = None
        if frame.travel - last_travel >= EARLIEST * step and (best is None or frame.sharpness > best.sharpness):
            best = frame
    if best:
        yield best


def _save(frame: _Frame, pixel_aspect: float, folder: Path) -> None:
    """As a player shows it: upright, and with square pixels."""
    picture = frame.picture
    pixels = picture.to_ndarray(width=round(picture.width * pixel_aspect), height=picture.height, format="rgb24")
    upright = as_displayed(pixels, picture)
    Image.fromarray(upright).save(folder / f"{frame.index:06d}.jpg", quality=JPEG_QUALITY)


def _write_pass(video: Path, folder: Path, step: float, progress: Progress) -> _Tally:
    tally = _Tally()
    with _opened(video) as stream, progress("frames", _num_frames(stream)):
        for frame in _choose_keyframes(_measure_frames(stream, tally, progress), step):
            _save(frame, float(stream.sample_aspect_ratio or 1), folder)
            tally.chosen.append(frame.index)
    log.info(
        "Chose %d keyframes from %d frames, up to %.1f%% of the longer side apart. The picture moves %.2f such sides.",
        len(tally.chosen),
        tally.decoded,
        100 * step,
        tally.travel,
    )
    return tally


def write_keyframes(video: Path, folder: Path, step: float, progress: Progress) -> KeyframeSummary:
    """Write the keyframes into the empty `folder`, each named by its index in the video.

    `step` is the motion between keyframes, as a share of their longer side.
    """
    tally = _write_pass(video, folder, step, progress)
    finer_step = max(tally.travel / MIN_FRAMES, FINEST_STEP)
    if len(tally.chosen) < min(MIN_FRAMES, tally.decoded) and tally.travel > FINEST_STEP and finer_step < step:
        log.info("That is fewer than %d keyframes, so they are chosen again with a finer step.", MIN_FRAMES)
        for file in folder.iterdir():
            file.unlink()
        tally = _write_pass(video, folder, finer_step, progress)
    if not tally.decoded:
        raise InputError(f"{video}: none of its frames can be decoded. Get an intact copy.")
    if len(tally.chosen) < 2:
        raise InputError(
            f"{video}: the picture does not move, or shows no detail. "
            "Film while you walk round the subject, in good light."
        )
    return KeyframeSummary(keyframes=len(tally.chosen), frames=tally.decoded, is_damaged=tally.is_damaged)
