"""Choose sharp keyframes by how far the picture has moved."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from gasfm_cli.frontend.video.motion import FrameMeasure

log = logging.getLogger(__name__)

EARLIEST = 0.6  # of a step: the sharpest frame from here to the step's end is taken
MIN_KEYFRAMES = 24  # a short move is sampled more finely, to give this many
FINEST_STEP = 0.004  # frames that are closer add nothing


class KeyframeChooser:
    """Takes the sharpest frame of each stretch that lies about a step beyond the keyframe before."""

    def __init__(self, step: float) -> None:
        self.candidate: FrameMeasure | None = None  # the sharpest so far of the present stretch
        self._step = step
        self._last_travel: float | None = None

    def add(self, frame: FrameMeasure) -> FrameMeasure | None:
        """Returns the keyframe of the stretch before `frame`, if `frame` lies beyond it."""
        if self._last_travel is None:
            self._last_travel = frame.travel - EARLIEST * self._step
            self.candidate = frame
        keyframe = None
        if self.candidate and frame.travel - self._last_travel > self._step:
            keyframe = self.candidate
            self._last_travel = keyframe.travel
            self.candidate = None
        is_far_enough = frame.travel - self._last_travel >= EARLIEST * self._step
        if is_far_enough and (self.candidate is None or frame.sharpness > self.candidate.sharpness):
            self.candidate = frame
        return keyframe


def _at_step(frames: Iterable[FrameMeasure], step: float) -> Iterator[int]:
    chooser = KeyframeChooser(step)
    for frame in frames:
        if keyframe := chooser.add(frame):
            yield keyframe.index
    if chooser.candidate:
        yield chooser.candidate.index


def choose_keyframes(frames: Sequence[FrameMeasure], step: float) -> list[int]:
    """Their indices. `step` is the motion between keyframes, as a share of their longer side."""
    chosen = list(_at_step(frames, step))
    unbroken = ((first, second) for first, second in pairwise(frames) if second.index == first.index + 1)
    travel = sum(second.travel - first.travel for first, second in unbroken)  # a fade only seems to move
    finer_step = max(travel / MIN_KEYFRAMES, FINEST_STEP)
    if len(chosen) < MIN_KEYFRAMES and travel > FINEST_STEP and finer_step < step:
        step = finer_step
        chosen = list(_at_step(frames, step))
    log.info(
        "Chose %d keyframes from %d frames, up to %.1f%% of the longer side apart. The picture moves %.2f such sides.",
        len(chosen),
        len(frames),
        100 * step,
        travel,
    )
    return chosen
