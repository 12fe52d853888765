"""Which of a video's streams holds the footage, and which way round a player shows its frames."""

from __future__ import annotations

import av
import numpy as np
from av.container import InputContainer
from av.sidedata.sidedata import Type
from av.stream import Disposition

STILL_PICTURE = Disposition.attached_pic | Disposition.still_image | Disposition.timed_thumbnails


def largest_stream(container: InputContainer) -> av.VideoStream | None:
    """Cameras add previews and cover pictures, and FFmpeg may prefer those. Its choice only breaks a tie."""
    preferred = container.streams.best("video")

    def rank(stream: av.VideoStream) -> tuple[bool, int, bool]:
        is_still = bool(stream.disposition & STILL_PICTURE) or stream.frames == 1
        return not is_still, stream.width * stream.height, stream is preferred

    decodable = [stream for stream in container.streams.video if stream.codec_context is not None]
    return max(decodable, key=rank, default=None)


def as_displayed(pixels: np.ndarray, frame: av.VideoFrame) -> np.ndarray:
    """Turn and mirror a frame's pixels by its display matrix, to the nearest quarter turn."""
    side_data = frame.side_data.get(Type.DISPLAYMATRIX)
    if side_data is None:
        return pixels
    matrix = np.frombuffer(bytes(side_data), np.int32).reshape(3, 3)[:2, :2].astype(float)  # shown = (x, y) @ matrix
    if abs(matrix[0, 1]) > abs(matrix[0, 0]):
        pixels = pixels.swapaxes(0, 1)
        matrix = matrix[::-1]
    x_step, y_step = np.where(matrix.diagonal() < 0, -1, 1)
    return pixels[::y_step, ::x_step]
