"""Track the frames that have no pose yet, check their poses as those of other views are, and report on them."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pycolmap

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.images.catalog import Catalog
from gasfm_cli.frontend.workers.local import open_workers
from gasfm_cli.jobs.between.poses import Anchors, StretchTask, TrackedFrame, cached_reader, track_stretch
from gasfm_cli.jobs.between.storing import store_frame
from gasfm_cli.jobs.between.stretches import Stretch, find_stretches
from gasfm_cli.jobs.findings import FRAME_NOT_TRACKED, FRAMES_TRACKED
from gasfm_cli.jobs.result import Result
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene.findings import FindingKind
from gasfm_cli.sfm.findings import OTHER_COMPONENT
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.options import Options
from gasfm_cli.sfm.register.checks import MIN_INLIER_SHARE, MIN_RELATIVE_SHARE, MIN_SUPPORT
from gasfm_cli.sfm.register.findings import FEW_INLIERS, WEAKLY_LINKED
from gasfm_cli.sfm.register.single_view import Effects
from gasfm_cli.sfm.shutter.findings import ROLLING_SHUTTER, STABILISED
from gasfm_cli.sfm.validate.checks import MAX_VIEW_DEG, MAX_VIEW_SHIFT
from gasfm_cli.sfm.validate.findings import PATTERNED_VIEW, UNCERTAIN_VIEW
from gasfm_cli.strategies.report import Report, ViewRecord, status_for

log = logging.getLogger(__name__)

DROPPED_BY_VERDICT = (UNCERTAIN_VIEW.code, PATTERNED_VIEW.code)  # such keyframes get no second chance


def _effects(model: Model) -> dict[int, Effects]:
    """By the keyframes' image ids."""
    effects: dict[int, Effects] = defaultdict(Effects)
    for finding in model.findings:
        for image_id in finding.views:
            if finding.kind == ROLLING_SHUTTER:
                effects[image_id] = replace(effects[image_id], shutter_axis="xy".index(finding.figures["axis"]))
            elif finding.kind == STABILISED:
                effects[image_id] = replace(effects[image_id], is_stabilised=True)
    return effects


def _tasks(stretches: list[Stretch], model: Model, options: Options) -> Iterator[StretchTask]:
    effects = _effects(model)
    keyframes = {photo.image_id: photo for own in stretches for photo in (own.before, own.after) if photo}
    anchors = Anchors(model)
    anchor_of = lru_cache(1)(lambda image_id: anchors.of(keyframes[image_id]))
    for stretch in stretches:
        before, after = (anchor_of(photo.image_id) if photo else None for photo in (stretch.before, stretch.after))
        own = next(effects[anchor.photo.image_id] for anchor in (before, after) if anchor)
        yield StretchTask(before, stretch.frames, after, own, options.inlier_limit_px, options.seed)


def _track(stretches: list[Stretch], model: Model, options: Options, stages: Stages) -> list[TrackedFrame]:
    tracked: list[TrackedFrame] = []
    with open_workers(None) as workers:
        photos = (photo for own in stretches for photo in (own.before, *own.frames, own.after) if photo)
        track = partial(track_stretch, cached_reader(photos, workers.num_threads()))
        for frames in workers.map(track, _tasks(stretches, model, options)):
            tracked.extend(filter(None, frames))
            stages.advance(len(frames))
    return tracked


def _view_record(frame: TrackedFrame, views: Mapping[int, ViewRecord], component: int, radius: float) -> ViewRecord:
    """A frame is as uncertain as the less certain of its keyframes, and its own errors add to that."""
    keyframes = [views[anchor.photo.image_id] for anchor in frame.anchors]
    rotation_deg = max(view.rotation_uncertainty_deg or 0.0 for view in keyframes)
    position = max(view.position_uncertainty or 0.0 for view in keyframes)
    return ViewRecord(
        frame.photo.image_id,
        frame.photo.name,
        component,
        origin=str(Origin.TRACKED),
        reason=None,
        rotation_uncertainty_deg=float(f"{np.hypot(rotation_deg, frame.fit.rotation_sigma_deg):.3g}"),
        position_uncertainty=float(f"{np.hypot(position, frame.fit.position_sigma / radius):.3g}"),
    )


def _fault(frame: TrackedFrame, typical_share: float, radius: float) -> FindingKind | None:
    """By the limits that hold for any view. An uncertain keyframe has already made the model doubtful."""
    if frame.inlier_share < max(MIN_INLIER_SHARE, MIN_RELATIVE_SHARE * typical_share):
        return FEW_INLIERS
    if len(frame.point_ids) < MIN_SUPPORT:
        return WEAKLY_LINKED
    if frame.fit.rotation_sigma_deg > MAX_VIEW_DEG or frame.fit.position_sigma > MAX_VIEW_SHIFT * radius:
        return UNCERTAIN_VIEW
    return None


def _log_fault(frame: TrackedFrame, fault: FindingKind, radius: float) -> None:
    log.info(
        "%s has no pose [%s]: %d tracked points fit, which is %.0f%%; they leave its rotation uncertain by %.2f°, "
        "and its position by %.1f%% of the scene's radius.",
        frame.photo.name,
        fault.code,
        len(frame.point_ids),
        100 * frame.inlier_share,
        frame.fit.rotation_sigma_deg,
        100 * frame.fit.position_sigma / radius,
    )


def _updated(
    report: Report, main: pycolmap.Reconstruction, views: Mapping[int, ViewRecord], faults: Mapping[int, FindingKind]
) -> Report:
    """`views` has all views, and `faults` says why some of the tracked ones have no pose."""
    tracked = {view.image_id: view.component for view in views.values() if view.origin == Origin.TRACKED}
    left_out = defaultdict(list)
    for image_id, view in views.items():
        if view.component is None and view.reason is None:
            left_out[faults.get(image_id, FRAME_NOT_TRACKED)].append(image_id)
    findings = [kind(image_ids) for kind, image_ids in left_out.items()]
    for number in sorted(set(filter(None, tracked.values()))):
        findings.append(
            OTHER_COMPONENT([image_id for image_id in tracked if tracked[image_id] == number], number=number)
        )
    status = report.status
    if status != "doubtful" and not any(view.reason_code in DROPPED_BY_VERDICT for view in report.views):
        status = status_for(main.num_reg_images(), len(views))
    report = replace(
        report.without_reasons_for(tracked),
        status=status,
        num_views=len(views),
        registered=main.num_reg_images(),
        num_observations=main.compute_num_observations(),
        mean_error_px=main.compute_mean_reprojection_error(),
        views=sorted(views.values(), key=lambda view: view.image_id),
        components=np.bincount([view.component for view in views.values() if view.component is not None]).tolist(),
    )
    return report.with_findings([FRAMES_TRACKED(count=len(tracked)), *findings])


def pose_frames_between(
    result: Result,
    catalog: Catalog,
    database: MatchDatabase,
    options: Options,
    stages: Stages,
) -> Result:
    """Adds the catalog's frames to the result's models and to the `database`. The keyframes and points stay in place.

    Keyframes that the models left out are tracked too.
    """
    views = {view.image_id: view for view in result.report.views}
    between = catalog.between
    frames = [photo for photo in catalog.photos if photo.image_id in views] + between
    views |= {photo.image_id: ViewRecord(photo.image_id, photo.name, None, None, None) for photo in between}
    faults: dict[int, FindingKind] = {}
    with stages("tracking", len(between)):
        for component, model in enumerate(result.models):
            unposed = (view for view in views.values() if view.component is None)
            wanted = {view.image_id for view in unposed if view.reason_code not in DROPPED_BY_VERDICT}
            posed = set(model.reconstruction.reg_image_ids())
            tracked = _track(list(find_stretches(frames, posed, wanted)), model, options, stages)
            if not tracked:
                continue
            radius = float(np.sqrt(model.poses.centres[model.poses.registered].var(axis=0).sum()))
            typical_share = float(np.median([frame.inlier_share for frame in tracked]))
            log.info(
                "In a typical one of %d tracked frames, %.0f%% of the points fit.", len(tracked), 100 * typical_share
            )
            for frame in tracked:
                if fault := _fault(frame, typical_share, radius):
                    faults[frame.photo.image_id] = fault
                    _log_fault(frame, fault, radius)
                else:
                    store_frame(frame, model.reconstruction, database)
                    views[frame.photo.image_id] = _view_record(frame, views, component, radius)
            model.reconstruction.update_point_3d_errors()
    return replace(result, report=_updated(result.report, result.models[0].reconstruction, views, faults))
