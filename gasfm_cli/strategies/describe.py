"""From the models of a run to its report."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.unprojection import focal_px
from gasfm_cli.io.colmap.mean_errors import mean_errors
from gasfm_cli.optim.projective import has_camera
from gasfm_cli.paper.findings import NO_PROJECTIVE_CAMERA, PROJECTIVE_START
from gasfm_cli.paper.projective import ProjectiveModel
from gasfm_cli.scene import Finding, Severity, Tracks
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Options
from gasfm_cli.sfm.validate.findings import PATTERNED_VIEW, UNCERTAIN_VIEW
from gasfm_cli.strategies.findings import CALLER_NOTE, COMPONENTS_DIFFER_IN_SIZE
from gasfm_cli.strategies.report import CameraRecord, Report, ViewRecord, status_for

APART = 0.05  # of the image's longer side, between two estimates of a principal point


def _camera_records(given: Tracks, model: Model) -> list[CameraRecord]:
    """Each beside the input's camera of the same images, which has another id where a zoom was split."""
    given_idx = dict(zip(given.image_ids.tolist(), given.camera_idx.tolist(), strict=True))
    records = []
    for camera_idx, view_idx in zip(*np.unique(model.tracks.camera_idx, return_index=True), strict=True):
        camera = model.tracks.cameras[camera_idx]
        before = given.cameras[given_idx[model.tracks.image_ids[view_idx]]]
        if model.reconstruction.exists_camera(camera.camera_id):
            record = CameraRecord(
                camera_id=camera.camera_id,
                model=camera.model,
                params=list(camera.params),
                focal_px=focal_px(camera),
                input_focal_px=focal_px(before),
                estimated=camera.params != before.params,
            )
            records.append(record)
    return records


def _unposed_views(tracks: Tracks) -> dict[int, ViewRecord]:
    return {
        image_id: ViewRecord(image_id, name, component=None, origin=None, reason=None)
        for image_id, name in zip(tracks.image_ids.tolist(), tracks.names, strict=True)
    }


def _view_records(tracks: Tracks, models: list[Model]) -> list[ViewRecord]:
    records = _unposed_views(tracks)
    for number, model in enumerate(models):
        sigma = model.uncertainty
        for view_idx in np.flatnonzero(model.poses.registered).tolist():
            image_id = int(model.tracks.image_ids[view_idx])
            records[image_id] = replace(
                records[image_id],
                component=number,
                origin=str(model.origins[view_idx]),
                rotation_uncertainty_deg=float(f"{sigma.rotation_deg[view_idx]:.3g}") if sigma else None,
                position_uncertainty=float(f"{sigma.position[view_idx]:.3g}") if sigma else None,
            )
    return list(records.values())


def _input_findings(tracks: Tracks) -> list[Finding]:
    messages = {finding.message for finding in tracks.findings}
    return [*tracks.findings, *(CALLER_NOTE(text=note) for note in tracks.notes if note not in messages)]


def _model_findings(models: list[Model]) -> Iterator[Finding]:
    """Of the further models, only what may be wrong with them."""
    for number, model in enumerate(models):
        for finding in model.findings:
            if number == 0 or finding.severity != Severity.NOTE:
                yield replace(finding, component=number)


def _mixed_sizes(models: list[Model]) -> Iterator[Finding]:
    """Images of two sizes that share a camera fall into two models, which put its principal point in two places."""
    first: dict[int, np.ndarray] = {}
    for number, model in enumerate(models):
        for camera in model.reconstruction.cameras.values():
            centre = camera.params[camera.principal_point_idxs()]
            distance_px = np.linalg.norm(first.setdefault(camera.camera_id, centre) - centre)
            if distance_px > APART * max(camera.width, camera.height):
                views = model.tracks.image_ids[model.poses.registered]
                yield COMPONENTS_DIFFER_IN_SIZE(views, number=number, camera_id=camera.camera_id)
                return


def describe(tracks: Tracks, models: list[Model], left_out: list[Finding], options: Options) -> Report:
    main = models[0]
    reconstruction = main.reconstruction
    errors = mean_errors(reconstruction)
    dropped = any(reason in (UNCERTAIN_VIEW, PATTERNED_VIEW) for reason in main.checks.reasons)
    report = Report(
        status="partial" if dropped else status_for(reconstruction.num_reg_images(), tracks.num_views),
        method=options.strategy,
        num_views=tracks.num_views,
        registered=reconstruction.num_reg_images(),
        num_points=reconstruction.num_points3D(),
        num_observations=reconstruction.compute_num_observations(),
        mean_error_px=reconstruction.compute_mean_reprojection_error(),
        mean_error_over_points_px=errors.over_points_px,
        mean_error_over_observations_px=errors.over_observations_px,
        views=_view_records(tracks, models),
        components=[model.reconstruction.num_reg_images() for model in models],
        cameras=_camera_records(tracks, main),
        windows=[window for model in models for window in model.windows],
        scale_from=main.scale_from,
        georeference=main.georeference,
        frame=main.frame,
        control=main.control,
    )
    return report.with_findings([*_input_findings(tracks), *_model_findings(models), *_mixed_sizes(models), *left_out])


def describe_projective(tracks: Tracks, model: ProjectiveModel, options: Options) -> Report:
    posed = has_camera(model.cameras)
    views = _unposed_views(tracks)
    for image_id in tracks.image_ids[posed].tolist():
        views[image_id] = replace(views[image_id], component=0, origin=model.start)
    errors_px = model.errors_px[np.isfinite(model.errors_px)]
    report = Report(
        status=status_for(int(posed.sum()), tracks.num_views),
        method=f"projective, {options.strategy}",
        num_views=tracks.num_views,
        registered=int(posed.sum()),
        num_points=int(np.isfinite(model.points[:, 0]).sum()),
        num_observations=len(errors_px),
        mean_error_px=float(errors_px.mean()),
        mean_error_over_observations_px=float(errors_px.mean()),
        views=list(views.values()),
        components=[int(posed.sum())],
    )
    left_out = [] if posed.all() else [NO_PROJECTIVE_CAMERA(tracks.image_ids[~posed])]
    return report.with_findings([*_input_findings(tracks), PROJECTIVE_START(start=model.start), *left_out])
