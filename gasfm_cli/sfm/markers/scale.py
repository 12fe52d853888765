"""Choose the markers that agree, and scale the model by them unless it has a better scale."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pycolmap

from gasfm_cli.frontend.markers.detections import Detections
from gasfm_cli.frontend.markers.spec import MarkerSpec
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.scene import Finding
from gasfm_cli.sfm.georeference.lengths import scale_from_lengths
from gasfm_cli.sfm.markers import findings
from gasfm_cli.sfm.markers.squares import Square, find_squares
from gasfm_cli.sfm.model import Model

log = logging.getLogger(__name__)

SIZE_TOLERANCE = 0.02  # a printer's "fit to page" takes off 3% or more
SIDE_ERROR_PX = 1.0  # which widens that tolerance for a marker that is small in the photos
PRINT_ERROR = 0.01  # positions that are more exact than this, for their extent, give the better scale
SOURCES = {"rig": "rig", "priors": "positions", "control": "control points"}


@dataclass(frozen=True)
class MarkerRecord:
    id: int
    num_views: int
    side_m: float  # the mean of its four sides in the model
    used: bool
    corners: list[list[float]]  # in the model, clockwise from the marker's top left


@dataclass(frozen=True)
class MarkerSummary:
    dictionary: str
    side_m: float  # as stated
    num_used: int
    spread: float  # the standard deviation of the used markers' sides, as a share of their mean
    measured: list[MarkerRecord]


@dataclass(frozen=True)
class Scaled:
    model: Model
    findings: list[Finding]
    summary: MarkerSummary | None = None  # None if the markers give no scale


def _tolerance(square: Square) -> float:
    return max(SIZE_TOLERANCE, SIDE_ERROR_PX / square.side_px)


def _of_commonest_size(squares: list[Square]) -> list[Square]:
    if not squares:
        return []
    sizes = np.log([square.side for square in squares])
    tolerances = np.array([_tolerance(square) for square in squares])
    commonest = max((np.abs(sizes - size) <= tolerances for size in sizes), key=np.count_nonzero)
    agree = np.abs(sizes - np.median(sizes[commonest])) <= tolerances
    return [square for square, agrees in zip(squares, agree, strict=True) if agrees]


def _position_error(model: Model) -> float:
    """Of positions that gave the scale, as a share of the cameras' distance from their middle; else 0."""
    if model.scale_from != "priors" or model.georeference is None:
        return 0.0
    radius = np.sqrt(model.poses.centres[model.poses.registered].var(axis=0).sum())
    return float(model.georeference.horizontal_error_m / radius)


def _with_position_errors(model: Model) -> Model:
    """Measured again, after the cameras have moved."""
    placement, priors = model.georeference, model.tracks.priors
    if placement is None or priors is None:
        return model
    misses = model.poses.centres - priors.position
    placement = replace(placement, horizontal_error_m=round(float(np.nanmedian(np.hypot(*misses[:, :2].T))), 3))
    if placement.vertical_error_m is not None:
        placement = replace(placement, vertical_error_m=round(float(np.nanmedian(np.abs(misses[:, 2]))), 3))
    return replace(model, georeference=placement)


def _transformed(model: Model, similarity: Similarity) -> Model:
    """The model's reconstruction changes in place."""
    new_from_old = pycolmap.Sim3d(similarity.scale, pycolmap.Rotation3d(), similarity.translation)
    model.reconstruction.transform(new_from_old)
    points = model.structure.points.copy()
    points[:, :3] = points @ new_from_old.matrix().T
    model = replace(model, poses=similarity.of_poses(model.poses), structure=replace(model.structure, points=points))
    return _with_position_errors(model)


def _summary(spec: MarkerSpec, squares: list[Square], used: list[Square], similarity: Similarity) -> MarkerSummary:
    sides = np.array([square.side for square in used])
    records = [
        MarkerRecord(
            id=square.marker_id,
            num_views=square.num_views,
            side_m=round(similarity.scale * square.side, 7),
            used=square in used,
            corners=similarity.of_points(square.corners).round(7).tolist(),
        )
        for square in squares
    ]
    return MarkerSummary(spec.dictionary, spec.side_m, len(used), round(float(sides.std() / sides.mean()), 5), records)


def _about_source(before: Model, summary: MarkerSummary, factor: float, is_applied: bool) -> Iterator[Finding]:
    if is_applied:
        yield findings.SCALE_FROM_MARKERS(
            count=summary.num_used, side_mm=1000 * summary.side_m, spread_percent=100 * summary.spread
        )
        if summary.num_used == 1:
            yield findings.ONE_MARKER(id=next(record.id for record in summary.measured if record.used))
    if before.scale_from is None:
        if not is_applied:
            yield findings.MARKERS_NOT_APPLIED(factor=factor)
        return
    source = SOURCES.get(before.scale_from, before.scale_from)
    if abs(np.log(factor)) > SIZE_TOLERANCE + 2 * _position_error(before):
        used = "markers" if is_applied else source
        yield findings.MARKERS_CONTRADICT_SCALE(source=source, ratio=1 / factor, used=used)
    elif not is_applied:
        yield findings.MARKERS_CONFIRM_SCALE(source=source, ratio=1 / factor)


def scale_by_markers(
    model: Model, detections: Mapping[int, Detections], spec: MarkerSpec, max_error_px: float
) -> Scaled:
    """`model` is finished, and `detections` is by image id. Its axes stay, and so does a place on earth."""
    squares, scattered = find_squares(model, detections, max_error_px)
    found = [findings.MARKER_IN_TWO_PLACES(count=len(scattered), ids=scattered)] if scattered else []
    if not squares:
        return Scaled(model, [*found, findings.MARKERS_NOT_MEASURED()])
    skewed = [square for square in squares if not square.skew <= 2 * _tolerance(square)]
    if skewed:
        found.append(findings.MARKER_NOT_SQUARE(count=len(skewed), ids=[square.marker_id for square in skewed]))
    regular = [square for square in squares if square not in skewed]
    used = _of_commonest_size(regular)
    log.info("Of %d measured markers, %d are square, and %d of those of one size.", *map(len, (squares, regular, used)))
    factor = None
    if 2 * len(used) > len(squares):
        edges = np.concatenate([square.edges for square in used])
        factor = scale_from_lengths(edges, np.full(len(edges), spec.side_m))
    if factor is None:
        return Scaled(model, [*found, findings.MARKERS_DISAGREE(count=len(used), total=len(squares))])
    if others := [square for square in regular if square not in used]:
        sides_mm = [round(1000 * factor * square.side, 1) for square in others]
        ids = [square.marker_id for square in others]
        found.append(findings.MARKER_SIZE(count=len(others), ids=ids, sides_mm=sides_mm))

    lacks_scale = model.scale_from is None or _position_error(model) > PRINT_ERROR
    is_applied = lacks_scale and model.control is None  # it would move the model off its control points
    scale = factor if is_applied else 1.0
    middle = model.poses.centres[model.poses.registered].mean(axis=0)
    fixed_point = middle if model.georeference else np.zeros(3)
    similarity = Similarity(scale, np.eye(3), (1 - scale) * fixed_point)
    summary = _summary(spec, squares, used, similarity)
    found += _about_source(model, summary, factor, is_applied)
    if is_applied:
        model = replace(_transformed(model, similarity), scale_from="markers")
    return Scaled(model, found, summary)
