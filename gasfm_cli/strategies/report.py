"""What `report.json` says of a run."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from gasfm_cli.io.output.destination import REPORT_FORMAT
from gasfm_cli.runtime.core_meter import CoreUsage
from gasfm_cli.scene import Finding, Severity
from gasfm_cli.scene.survey import ControlSummary, WorldFrame
from gasfm_cli.sfm.markers.scale import MarkerSummary
from gasfm_cli.sfm.model import Georeference, WindowRecord
from gasfm_cli.version import __version__

Status = Literal["ok", "partial", "doubtful"]

REPORT_VERSION = 3
OK_SHARE = 0.95  # of the views, in the main model


@dataclass(frozen=True)
class ViewRecord:
    image_id: int
    name: str
    component: int | None  # 0 is the main model
    origin: str | None  # network, mirrored, two-view, keyframe, absolute pose, rig, tracked or kept
    reason: str | None  # why it is not in the main model
    rotation_uncertainty_deg: float | None = None  # a standard deviation, from the noise of the tracks alone
    position_uncertainty: float | None = None  # the same, as a share of the cameras' RMS distance from their middle
    reason_code: str | None = None  # the code of the finding behind `reason`
    time_s: float | None = None  # of a frame, from the start of its clip


@dataclass(frozen=True)
class FindingRecord:
    code: str
    severity: str
    views: list[int]  # image ids
    figures: dict[str, Any]
    message: str
    component: int = 0

    @classmethod
    def of(cls, finding: Finding) -> FindingRecord:
        views, figures = list(finding.views), dict(finding.figures)
        return cls(finding.code, finding.severity.value, views, figures, finding.message, finding.component)


@dataclass(frozen=True)
class Doubt:
    """Evidence that a model is wrong."""

    kind: str  # links, residuals, lens or uncertainty
    cause: str  # a sentence
    remedy: str  # a sentence
    image_ids: list[int]  # the views concerned
    links: list[tuple[int, int]] = field(default_factory=list)  # pairs of image ids whose matches do not fit
    component: int = 0

    @classmethod
    def of(cls, finding: Finding) -> Doubt:
        links = [(first, second) for first, second in finding.figures.get("links", ())]
        kind = finding.kind.topic or finding.code
        return cls(kind, finding.cause, finding.remedy, list(finding.views), links, finding.component)


@dataclass(frozen=True)
class CameraRecord:
    camera_id: int
    model: str
    params: list[float]
    focal_px: float
    input_focal_px: float
    estimated: bool


@dataclass(frozen=True)
class Report:
    """The figures are those of the main model."""

    status: Status
    method: str
    num_views: int
    registered: int
    num_points: int
    num_observations: int
    mean_error_px: float  # over points, but in a projective run over observations
    views: list[ViewRecord]
    components: list[int]  # the registered views of each, the main model first
    cameras: list[CameraRecord] = field(default_factory=list)
    windows: list[WindowRecord] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # the messages of the findings that are notes
    warnings: list[str] = field(default_factory=list)  # and of those that are warnings or doubts
    seconds: dict[str, float] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)  # those of component 0 make the status `doubtful`
    scale_from: str | None = None  # rig, priors, control or markers; None if the scale is arbitrary
    georeference: Georeference | None = None
    findings: list[FindingRecord] = field(default_factory=list)
    gasfm_version: str = __version__
    seed: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    mean_error_over_points_px: float | None = None  # None in a projective run
    mean_error_over_observations_px: float | None = None
    frame: WorldFrame | None = None  # the coordinate system and the origin
    control: ControlSummary | None = None
    markers: MarkerSummary | None = None  # None unless printed markers agree on a scale
    cpu_seconds: dict[str, float] = field(default_factory=dict)
    cores: CoreUsage | None = None

    def with_findings(self, findings: Iterable[Finding]) -> Report:
        """The notes, the warnings, the doubts, the status and the views' reasons all follow from the findings."""
        new = list(findings)
        doubts = [Doubt.of(finding) for finding in new if finding.severity == Severity.DOUBT]
        reasons = {view: finding for finding in new if finding.severity == Severity.LEFT_OUT for view in finding.views}

        def messages(*severities: Severity) -> list[str]:
            return [finding.message for finding in new if finding.severity in severities]

        def with_reason(view: ViewRecord) -> ViewRecord:
            finding = reasons.get(view.image_id)
            return replace(view, reason=finding.cause, reason_code=finding.code) if finding else view

        return replace(
            self,
            status="doubtful" if any(doubt.component == 0 for doubt in doubts) else self.status,
            views=[with_reason(view) for view in self.views],
            notes=self.notes + messages(Severity.NOTE),
            warnings=self.warnings + messages(Severity.DOUBT, Severity.WARNING),
            doubts=self.doubts + doubts,
            findings=self.findings + [FindingRecord.of(finding) for finding in new],
        )

    def with_unused_views(self, names: Mapping[int, str]) -> Report:
        """With more views, by image id, that never reached the solver. `with_findings` then gives their reasons."""
        unused = [ViewRecord(image_id, name, None, None, None) for image_id, name in names.items()]
        views = sorted(self.views + unused, key=lambda view: view.image_id)
        status = status_for(self.registered, len(views)) if self.status == "ok" else self.status
        return replace(self, status=status, num_views=len(views), views=views)

    def without_reasons_for(self, image_ids: Collection[int]) -> Report:
        """Without the findings that say why these views were left out, since they have got a pose after all."""
        findings = []
        for finding in self.findings:
            if finding.severity != Severity.LEFT_OUT:
                findings.append(finding)
            elif remaining := [view for view in finding.views if view not in image_ids]:
                findings.append(replace(finding, views=remaining))
        return replace(self, findings=findings)

    def to_json(self) -> str:
        left_out = [asdict(view) for view in self.views if view.reason]
        return json.dumps(
            {"format": REPORT_FORMAT, "version": REPORT_VERSION, **asdict(self), "left_out": left_out}, indent=1
        )

    def list_names(self, image_ids: Sequence[int], limit: int) -> str:
        """The names of these views for a person to read, such as "a.jpg, b.jpg and 4 more"."""
        names = {view.image_id: view.name for view in self.views}
        listed = ", ".join(names.get(image_id, str(image_id)) for image_id in image_ids[:limit])
        return f"{listed} and {len(image_ids) - limit:,} more" if len(image_ids) > limit else listed

    def reasons(self) -> Counter[str]:
        return Counter(view.reason for view in self.views if view.reason)


def status_for(registered: int, num_views: int) -> Status:
    return "ok" if registered >= OK_SHARE * num_views else "partial"
