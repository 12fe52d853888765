"""--markers in a run on photos: find them once, add their corners to each solve, and scale the result."""

from __future__ import annotations

import logging
import tempfile
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.markers.detection import MarkerTask, detect_markers
from gasfm_cli.frontend.markers.detections import Detections
from gasfm_cli.frontend.markers.matches import store_corners
from gasfm_cli.frontend.markers.spec import MarkerSpec
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.workspace import DATABASE
from gasfm_cli.io.detect import read_tracks
from gasfm_cli.jobs.result import Result
from gasfm_cli.scene import Finding, Severity, Tracks
from gasfm_cli.sfm.markers.findings import MARKER_REPEATED, NO_MARKERS
from gasfm_cli.sfm.markers.scale import scale_by_markers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Markers:
    """Those of a capture."""

    spec: MarkerSpec
    detections: Mapping[int, Detections]  # by image id, without the ids that some photo shows twice
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, spec: MarkerSpec, detections: Mapping[int, Detections]) -> Markers:
        if not any(len(found.ids) for found in detections.values()):
            return cls(spec, {}, (NO_MARKERS(dictionary=spec.dictionary),))
        twice = {
            image_id: [marker_id for marker_id, count in Counter(found.ids.tolist()).items() if count > 1]
            for image_id, found in detections.items()
        }
        repeated = sorted(set().union(*twice.values()))
        unique = {image_id: found[~np.isin(found.ids, repeated)] for image_id, found in detections.items()}
        views = [image_id for image_id, ids in twice.items() if ids]
        return cls(spec, unique, (MARKER_REPEATED(views, count=len(repeated), ids=repeated),) if repeated else ())

    @property
    def link_photos(self) -> bool:
        ids = [marker_id for found in self.detections.values() for marker_id in found.ids.tolist()]
        return len(set(ids)) < len(ids)


def find_in_photos(text: str | None, pipeline: MatchingPipeline) -> Markers | None:
    """`text` is the value of --markers."""
    if text is None:
        return None
    spec = MarkerSpec.parse(text)
    sources = (pipeline.feature_task(photo, pipeline.options.effort) for photo in pipeline.photos.values())
    tasks = (MarkerTask(source.photo, source.mask, spec.dictionary) for source in sources)
    detections = {}
    with pipeline.progress("markers", len(pipeline.photos)):
        for image_id, found in zip(pipeline.photos, pipeline.workers.map(detect_markers, tasks), strict=True):
            detections[image_id] = found
            pipeline.progress.advance()
        seen = [found.ids.tolist() for found in detections.values() if len(found.ids)]
        log.info("Found %d different markers, in %d of %d photos.", len(set().union(*seen)), len(seen), len(detections))
    return Markers.of(spec, detections)


def read_with_corners(database: MatchDatabase, markers: Markers | None) -> Tracks:
    """The corners go into a copy, so that further matching and a resumed run find the `database` as they left it."""
    path = database.flushed()
    if markers is None or not markers.detections:
        return read_tracks(path)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        copy = Path(folder) / DATABASE
        database.copy_to(copy)
        with closing(MatchDatabase(copy)) as with_corners:
            store_corners(with_corners, markers.detections)
        return read_tracks(copy)


def with_marker_scale(result: Result, markers: Markers | None, max_error_px: float) -> Result:
    """Each model is scaled by the markers that it shows."""
    if markers is None:
        return result
    report = result.report.with_findings(markers.findings)
    if not markers.detections or not result.models:
        return replace(result, report=report)
    scaled = [scale_by_markers(model, markers.detections, markers.spec, max_error_px) for model in result.models]
    for number, own in enumerate(scaled):
        shown = (finding for finding in own.findings if number == 0 or finding.severity != Severity.NOTE)
        report = report.with_findings(replace(finding, component=number) for finding in shown)
    main = scaled[0].model
    report = replace(report, scale_from=main.scale_from, georeference=main.georeference, markers=scaled[0].summary)
    return replace(result, report=report, models=[own.model for own in scaled])
