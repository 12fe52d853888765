"""The formats and the result of `gasfm export`. It has no heavy imports."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from gasfm_cli.strategies.report import FindingRecord

Format = Literal["splat", "nerfstudio", "tum", "geojson"]
MAX_DOWNSCALES = 5


@dataclass(frozen=True)
class ExportResult:
    names: dict[str, str]  # for each exported image of the model, its name in `images/`, or the file of its trajectory
    num_points: int
    notes: list[str]  # the messages of the findings that are notes
    warnings: list[str]  # and of those that are warnings
    findings: list[FindingRecord] = field(default_factory=list)
    export_from_model: list[list[float]] = field(default_factory=list)  # (3, 4) the rigid motion of the world
    panorama_views: dict[str, list[str]] = field(default_factory=dict)  # all their names; `names` has the first

    @property
    def num_images(self) -> int:
        return len(self.names) + sum(len(views) - 1 for views in self.panorama_views.values())
