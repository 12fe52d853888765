"""The formats and the result of `gasfm export`. It has no heavy imports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Format = Literal["splat", "nerfstudio"]


@dataclass(frozen=True)
class ExportResult:
    names: dict[str, str]  # for each exported image of the model, its name in `images/`
    num_points: int
    notes: list[str]  # what was cropped or renamed
    warnings: list[str]  # the images that were left out
