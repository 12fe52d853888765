"""The report on an extended model. It takes over what the old model's report says of its scale, place and doubts."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.unprojection import focal_px
from gasfm_cli.io.base.text import read_json
from gasfm_cli.io.colmap.mean_errors import mean_errors
from gasfm_cli.io.colmap.stored_model import StoredModel
from gasfm_cli.io.output.destination import REPORT, REPORT_FORMAT
from gasfm_cli.scene import Finding
from gasfm_cli.scene.survey import ControlPoint, ControlSummary, WorldFrame
from gasfm_cli.sfm.extend.checks import has_new_pose, is_new
from gasfm_cli.sfm.extend.findings import MODEL_EXTENDED, OLD_MODEL_DOUBTFUL
from gasfm_cli.sfm.markers.scale import MarkerRecord, MarkerSummary
from gasfm_cli.sfm.model import Georeference, Model, Origin
from gasfm_cli.strategies.report import CameraRecord, Report, ViewRecord, status_for

log = logging.getLogger(__name__)


def _with_old_report(report: Report, path: Path, gps: bool) -> Report:
    """Raises the errors of a file that is not such a report."""
    stored = read_json(path)
    if stored["format"] != REPORT_FORMAT:
        return report
    if stored["status"] == "doubtful":
        report = report.with_findings([OLD_MODEL_DOUBTFUL(report=path)])
    report = replace(report, scale_from=stored.get("scale_from"))
    if markers := stored.get("markers"):
        measured = [MarkerRecord(**marker) for marker in markers["measured"]]
        report = replace(report, markers=MarkerSummary(**markers | {"measured": measured}))
    if control := stored.get("control"):
        points = [ControlPoint(**point) for point in control["points"]]
        report = replace(report, control=ControlSummary(**control | {"points": points}))
    if (frame := stored.get("frame")) and (gps or control):
        report = replace(report, frame=WorldFrame(**frame))
    if (georeference := stored.get("georeference")) and gps:
        report = replace(report, georeference=Georeference(**georeference))
    return report


def _views(old: StoredModel, model: Model) -> list[ViewRecord]:
    views = [ViewRecord(image_id, name, 0, Origin.KEPT.value, None) for image_id, name in old.names.items()]
    for view in np.flatnonzero(is_new(model)).tolist():
        record = ViewRecord(int(model.tracks.image_ids[view]), model.tracks.names[view], None, None, None)
        if model.poses.registered[view] and model.uncertainty:
            record = replace(
                record,
                component=0,
                origin=str(model.origins[view]),
                rotation_uncertainty_deg=float(f"{model.uncertainty.rotation_deg[view]:.3g}"),
                position_uncertainty=float(f"{model.uncertainty.position[view]:.3g}"),
            )
        views.append(record)
    return sorted(views, key=lambda record: record.image_id)


def _cameras(old: StoredModel, model: Model) -> Iterator[CameraRecord]:
    tracks = model.tracks
    starts = {
        old.camera_id_of(int(tracks.image_ids[view])): tracks.cameras[tracks.camera_idx[view]]
        for view in np.flatnonzero(has_new_pose(model)).tolist()
    }
    for camera in map(old.camera, sorted(old.reconstruction.cameras)):
        start = starts.get(camera.camera_id, camera)
        is_estimated = camera.params != start.params
        yield CameraRecord(
            camera.camera_id, camera.model, list(camera.params), focal_px(camera), focal_px(start), is_estimated
        )


def _left_out(model: Model) -> list[Finding]:
    by_kind = defaultdict(list)
    for view in np.flatnonzero(~model.poses.registered).tolist():
        by_kind[model.checks.reasons[view]].append(model.tracks.image_ids[view])
    return [kind(image_ids) for kind, image_ids in by_kind.items()]


def describe_extension(old: StoredModel, model: Model, gps: bool) -> Report:
    """Call this once the new views are in `old.reconstruction`."""
    reconstruction = old.reconstruction
    errors = mean_errors(reconstruction)
    views = _views(old, model)
    num_added = int(has_new_pose(model).sum())
    report = Report(
        status=status_for(reconstruction.num_reg_images(), len(views)) if num_added else "partial",
        method="extend",
        num_views=len(views),
        registered=reconstruction.num_reg_images(),
        num_points=reconstruction.num_points3D(),
        num_observations=reconstruction.compute_num_observations(),
        mean_error_px=errors.over_points_px or 0.0,
        mean_error_over_points_px=errors.over_points_px,
        mean_error_over_observations_px=errors.over_observations_px,
        views=views,
        components=[reconstruction.num_reg_images()],
        cameras=list(_cameras(old, model)),
    )
    folder = old.images_file.parent
    if (folder / REPORT).is_file():
        try:
            report = _with_old_report(report, folder / REPORT, gps)
        except (InputError, OSError, LookupError, TypeError):
            log.info("%s is not a report that gasfm can read, so nothing is taken from it.", folder / REPORT)
    summary = MODEL_EXTENDED(added=num_added, new=is_new(model).sum(), kept=len(old.names), model=folder)
    return report.with_findings([summary, *model.findings, *_left_out(model)])
