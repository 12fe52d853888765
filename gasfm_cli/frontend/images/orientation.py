"""EXIF's eight orientations.

A model describes a photo in its sensor's frame, as COLMAP does, so that one sensor stays one camera however it was
held. Only a mirroring is applied beforehand, since no pose explains it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# For each value of the tag: whether viewers mirror the stored pixels left to right, and how often they then turn them.
_TAGS = {
    1: (False, 0),
    2: (True, 0),
    3: (False, 2),
    4: (True, 2),
    5: (True, 1),
    6: (False, 3),
    7: (True, 3),
    8: (False, 1),
}
_DOWN = ((0.0, 1.0, 0.0), (-1.0, 0.0, 0.0), (0.0, -1.0, 0.0), (1.0, 0.0, 0.0))


@dataclass(frozen=True)
class Orientation:
    mirrored: bool = False
    turns: int = 0  # quarter turns counter-clockwise, from the sensor's frame to upright
    tagged: bool = False  # else upright is only assumed
    decoded_upright: bool = False  # the decoder has applied the tag, as those of TIFF and HEIC do

    @classmethod
    def from_tag(cls, tag: object, decoded_upright: bool) -> Orientation:
        if not isinstance(tag, int) or tag not in _TAGS:
            return cls()
        mirrored, turns = _TAGS[tag]
        return cls(mirrored, turns, tagged=True, decoded_upright=decoded_upright)

    @property
    def down(self) -> tuple[float, float, float]:
        """The direction of gravity in the camera's frame, to the nearest axis."""
        return _DOWN[self.turns]

    def sensor_size(self, decoded_size: tuple[int, int]) -> tuple[int, int]:
        width, height = decoded_size
        return (height, width) if self.decoded_upright and self.turns % 2 else (width, height)

    def to_sensor(self, decoded: np.ndarray) -> np.ndarray:
        if self.decoded_upright:
            return np.rot90(decoded, -self.turns)
        return decoded[:, ::-1] if self.mirrored else decoded
