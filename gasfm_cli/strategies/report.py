"""What `report.json` says of a run."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

import numpy as np

from gasfm_cli.geometry.unprojection import focal_px
from gasfm_cli.io.output.folder import REPORT_FORMAT
from gasfm_cli.optim.projective import has_camera
from gasfm_cli.paper.projective import ProjectiveModel
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.part import Doubt, Georeference, Part, WindowRecord
from gasfm_cli.sfm.validate.stage import DROPPED

Status = Literal["ok", "partial", "doubtful"]

REPORT_VERSION = 2
OK_SHARE = 0.95  # of the views, in the main model
APART = 0.05  # of the image's longer side, between two estimates of a principal point


@dataclass(frozen=True)
class ViewRecord:
    image_id: int
    name: str
    component: int | None  # 0 is the main model
    origin: str | None  # network, mirrored, two-view, keyframe, absolute pose or rig
    reason: str | None  # why it is not in the main model
    rotation_uncertainty_deg: float | None = None  # a standard deviation, from the noise of the tracks alone
    position_uncertainty: float | None = None  # the same, as a share of the cameras' RMS distance from their middle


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
    mean_error_px: float
    views: list[ViewRecord]
    components: list[int]  # the registered views of each, the main model first
    cameras: list[CameraRecord] = field(default_factory=list)
    windows: list[WindowRecord] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was dropped, changed or assumed
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)  # those of component 0 make the status `doubtful`
    scale_from: str | None = None  # rig or priors; None if the scale is arbitrary
    georeference: Georeference | None = None

    def to_json(self) -> str:
        left_out = [asdict(view) for view in self.views if view.reason]
        return json.dumps(
            {"format": REPORT_FORMAT, "version": REPORT_VERSION, **asdict(self), "left_out": left_out}, indent=1
        )

    def reasons(self) -> Counter[str]:
        return Counter(view.reason for view in self.views if view.reason)


def status_for(registered: int, num_views: int, dropped: bool = False, doubted: bool = False) -> Status:
    return "doubtful" if doubted else "ok" if registered >= OK_SHARE * num_views and not dropped else "partial"


def _camera_records(tracks: Tracks, part: Part) -> list[CameraRecord]:
    """Each beside the input's camera of the same images, which has another id where a zoom was split."""
    given_idx = dict(zip(tracks.image_ids.tolist(), tracks.camera_idx.tolist(), strict=True))
    records = []
    for camera_idx, view_idx in zip(*np.unique(part.tracks.camera_idx, return_index=True), strict=True):
        camera, given = part.tracks.cameras[camera_idx], tracks.cameras[given_idx[part.tracks.image_ids[view_idx]]]
        if part.model.exists_camera(camera.camera_id):
            focal_lengths = focal_px(camera), focal_px(given)
            records.append(
                CameraRecord(
                    camera.camera_id, camera.model, list(camera.params), *focal_lengths, camera.params != given.params
                )
            )
    return records


def _view_records(tracks: Tracks, parts: list[Part], reasons: list[str]) -> list[ViewRecord]:
    records = {
        image_id: ViewRecord(image_id, name, None, None, reason or None)
        for image_id, name, reason in zip(tracks.image_ids.tolist(), tracks.names, reasons, strict=True)
    }
    for number, part in enumerate(parts):
        for view_idx in np.flatnonzero(part.poses.registered).tolist():
            image_id, spread = int(part.tracks.image_ids[view_idx]), part.uncertainty
            records[image_id] = replace(
                records[image_id],
                component=number,
                origin=str(part.origins[view_idx]),
                rotation_uncertainty_deg=float(f"{spread.rotation_deg[view_idx]:.3g}") if spread else None,
                position_uncertainty=float(f"{spread.position[view_idx]:.3g}") if spread else None,
            )
    return list(records.values())


def _merged(per_part: list[list[str]]) -> list[str]:
    """Each text once. If there are several models, with the ones that it is about."""
    concerned: dict[str, dict[str, None]] = {}
    for number, texts in enumerate(per_part):
        for text in texts:
            concerned.setdefault(text, {})[f"components/{number}" if number else "the main model"] = None
    return [f"In {', '.join(models)}: {text}" if len(per_part) > 1 else text for text, models in concerned.items()]


def _mixed_sizes(parts: list[Part]) -> Iterator[str]:
    """Images of two sizes that share a camera fall into two models, which put its principal point in two places."""
    first: dict[int, np.ndarray] = {}
    for number, part in enumerate(parts):
        for camera in part.model.cameras.values():
            centre = camera.params[camera.principal_point_idxs()]
            if np.linalg.norm(first.setdefault(camera.camera_id, centre) - centre) > APART * max(
                camera.width, camera.height
            ):
                yield (
                    f"The images of components/{number} share camera {camera.camera_id} with others, but seem to have "
                    "another size or orientation. Give each size its own camera."
                )
                return


def describe(tracks: Tracks, parts: list[Part], reasons: list[str], method: str) -> Report:
    main, model = parts[0], parts[0].model
    doubts = [replace(doubt, component=number) for number, part in enumerate(parts) for doubt in part.doubts]
    warnings = _merged([[*(doubt.cause for doubt in part.doubts), *part.warnings] for part in parts])
    return Report(
        status=status_for(
            model.num_reg_images(),
            tracks.num_views,
            dropped=any(reason in DROPPED for reason in main.reasons),
            doubted=bool(main.doubts),
        ),
        method=method,
        num_views=tracks.num_views,
        registered=model.num_reg_images(),
        num_points=model.num_points3D(),
        num_observations=model.compute_num_observations(),
        mean_error_px=model.compute_mean_reprojection_error(),
        views=_view_records(tracks, parts, reasons),
        components=[part.model.num_reg_images() for part in parts],
        cameras=_camera_records(tracks, main),
        windows=[window for part in parts for window in part.windows],
        notes=[*tracks.notes, *main.notes],
        warnings=[*warnings, *_mixed_sizes(parts)],
        doubts=doubts,
        scale_from=main.scale_from,
        georeference=main.georeference,
    )


def describe_projective(tracks: Tracks, model: ProjectiveModel, method: str) -> Report:
    posed = has_camera(model.cameras).tolist()
    views = [
        ViewRecord(image_id, name, 0, model.start, None)
        if has
        else ViewRecord(image_id, name, None, None, "no projective camera fits its tracks")
        for image_id, name, has in zip(tracks.image_ids.tolist(), tracks.names, posed, strict=True)
    ]
    return Report(
        status_for(sum(posed), tracks.num_views),
        f"projective, {method}",
        tracks.num_views,
        sum(posed),
        int(np.isfinite(model.points[:, 0]).sum()),
        int(np.isfinite(model.errors_px).sum()),
        float(model.errors_px[np.isfinite(model.errors_px)].mean()),
        views,
        [sum(posed)],
        notes=[*tracks.notes, f"The projective cameras were started from {model.start}."],
    )
