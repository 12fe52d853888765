"""Score one model against its reference."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.evaluation.metrics import AUC_THRESHOLDS_DEG, Comparison, Summary, compare
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.geometry.normalization import pixel_rays
from gasfm_cli.geometry.triangulation import reprojection_errors_px
from gasfm_cli.io.colmap.check import check_model
from gasfm_cli.io.colmap.mean_errors import MeanErrors, mean_errors
from gasfm_cli.io.colmap.model import find_model
from gasfm_cli.io.colmap.model_writer import write_model
from gasfm_cli.io.detect import MODEL, locate, read_reference, read_tracks, reading
from gasfm_cli.io.output.destination import REPORT, REPORT_FORMAT, Destination
from gasfm_cli.io.output.folder import files_in, staged
from gasfm_cli.io.output.projective_model import find_projective, read_projective
from gasfm_cli.io.trajectories.pose_files import Trajectory
from gasfm_cli.io.trajectories.time_matching import Images, name_trajectory
from gasfm_cli.optim.projective import has_camera
from gasfm_cli.scene import Reference
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.strategies.report import REPORT_VERSION

FORMAT = "gasfm-evaluation"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Evaluation:
    """A projective model has no pose errors, and a model with no points no reprojection error."""

    registered: int  # of the reference's views
    num_views: int  # in the reference
    reprojection_error_px: float | None = None  # the mean over observations
    rotation_error_deg: Summary | None = None
    position_error: Summary | None = None  # in the reference's units
    relative_position_error: Summary | None = None  # as a share of the diameter of the reference's cameras
    auc: dict[str, float] = field(default_factory=dict)  # by threshold in degrees
    matched_by: str | None = None  # name, id, time, order or frame number
    similarity: dict[str, object] | None = None  # scale, rotation and translation: from the model to the reference
    mean_error_over_points_px: float | None = None  # as `mean_error_px` in a run's report
    mean_error_over_observations_px: float | None = None  # another name for `reprojection_error_px`

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean_error_over_observations_px", self.reprojection_error_px)

    @classmethod
    def of(cls, comparison: Comparison, reprojection_error_px: float | None) -> Evaluation:
        found = comparison.similarity
        return cls(
            int(comparison.aligned.registered.sum()),
            len(comparison.names),
            reprojection_error_px,
            Summary.of(comparison.rotation_errors_deg),
            Summary.of(comparison.position_errors),
            Summary.of(comparison.position_errors / comparison.scene_size),
            {str(threshold): comparison.auc(threshold) for threshold in AUC_THRESHOLDS_DEG},
            comparison.matched_by,
            {"scale": found.scale, "rotation": found.rotation.tolist(), "translation": found.translation.tolist()},
        )

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT, "version": FORMAT_VERSION, **asdict(self)}, indent=1)

    def rows(self) -> list[list[str]]:
        """The table under the header: measure, mean or value, median, worst."""
        rows = [["registered views", f"{self.registered} of {self.num_views}", "", ""]]
        for name, summary, factor in (
            ("rotation error (°)", self.rotation_error_deg, 1),
            ("position error", self.position_error, 1),
            ("position error (% of scene)", self.relative_position_error, 100),
        ):
            if summary:
                rows.append(
                    [name, *(f"{factor * value:.3g}" for value in (summary.mean, summary.median, summary.worst))]
                )
        if self.reprojection_error_px is not None:
            rows.append(["reprojection error (px)", f"{self.reprojection_error_px:.3f}", "", ""])
        return rows + [[f"pose AUC at {threshold}°", f"{value:.1f}", "", ""] for threshold, value in self.auc.items()]


def _open_checked(path: Path) -> tuple[pycolmap.Reconstruction | None, str | None]:
    """The model with its points, or None. The second value is the reason, if a COLMAP model's points are unusable."""
    images = find_model(path) if path.is_dir() else source.path if (source := locate(path)).format is MODEL else None
    if images is None:
        return None, None
    with reading(images, MODEL.name):
        disagreement = check_model(images)
    if disagreement or not images.with_stem("points3D").is_file():
        return None, disagreement
    model = pycolmap.Reconstruction()
    try:
        with quiet_colmap():
            (model.read_binary if images.suffix == ".bin" else model.read_text)(images.parent)
            model.update_point_3d_errors()  # which follows every reference from one file to another
    except (ValueError, IndexError, RuntimeError) as error:
        cause = f"pycolmap refuses the model ({' '.join(str(error).split())[:120]})"
        if images.suffix == ".bin":  # text that it refuses may only be edited, or in another encoding
            raise InputError(f"{images.parent}: its files do not agree: {cause}. Get an intact copy.") from error
        return None, cause
    return model, None


def open_model(path: Path) -> pycolmap.Reconstruction | None:
    """The model with its points. None if `path` holds only poses that can be used; InputError if it is damaged."""
    return _open_checked(path)[0]


def _evaluate_projective(path: Path, reference: Path) -> Evaluation:
    (cameras, points), tracks = read_projective(path), read_tracks(reference)
    if (len(cameras), len(points)) != (tracks.num_views, tracks.num_tracks):
        raise InputError(
            f"{reference}: has other views or tracks than {path}. "
            "Give the input of the projective run as the reference."
        )
    errors = reprojection_errors_px(pixel_rays(tracks), cameras, points)
    errors = errors[np.isfinite(errors)]
    return Evaluation(int(has_camera(cameras).sum()), tracks.num_views, float(errors.mean()) if len(errors) else None)


@dataclass(frozen=True, eq=False)
class Scored:
    evaluation: Evaluation
    comparison: Comparison | None = None
    model: pycolmap.Reconstruction | None = None
    notes: tuple[str, ...] = ()  # why a figure is missing


def _images_of(path: Path, poses: Reference) -> Images:
    """The model's images, with those that it left out if its report lists them."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        views = json.loads((path / REPORT).read_bytes())["views"]
        names, ids = [str(view["name"]) for view in views], np.array([int(view["image_id"]) for view in views])
        if set(names) >= set(poses.names):
            return Images(names, ids, are_all=True)
    return Images(poses.names, poses.image_ids, are_all=False)


def _compare_files(path: Path, reference: Path, robust: bool) -> Comparison:
    """A trajectory, on either side, first takes the names of the other's images."""
    true = read_reference(reference / "reference" if (reference / "reference").is_dir() else reference)
    poses = read_reference(path)
    if isinstance(true, Trajectory):
        true, matched_by = name_trajectory(true, _images_of(path, poses))
    elif isinstance(poses, Trajectory):
        poses, matched_by = name_trajectory(poses, Images(true.names, true.image_ids, are_all=True))
    else:
        return compare(poses, true, robust)
    return replace(compare(poses, true, robust), matched_by=matched_by)


def score_model(path: Path, reference: Path, robust: bool = False) -> Scored:
    with reading(path, "model"):
        projective = find_projective(path)
    if projective:
        return Scored(_evaluate_projective(projective, reference))
    model, problem = _open_checked(path)
    comparison = _compare_files(path, reference, robust)
    notes = () if problem is None else (f"Only the poses are scored, since {problem}.",)
    errors = MeanErrors() if model is None else mean_errors(model)
    evaluation = Evaluation.of(comparison, errors.over_observations_px)
    evaluation = replace(evaluation, mean_error_over_points_px=errors.over_points_px)
    return Scored(evaluation, comparison, model, notes)


def write_aligned(model: pycolmap.Reconstruction, similarity: Similarity, out: Path, overwrite: bool) -> None:
    moved = pycolmap.Reconstruction(model)
    moved.transform(pycolmap.Sim3d(similarity.scale, pycolmap.Rotation3d(similarity.rotation), similarity.translation))
    destination = Destination(out, overwrite)
    with staged(destination) as folder:
        write_model(moved, folder, text=False)
        files = sorted([*files_in(folder), *(file.as_posix() for file in destination.kept_files())])
        (folder / REPORT).write_text(
            json.dumps({"format": REPORT_FORMAT, "version": REPORT_VERSION, "method": "aligned", "files": files})
        )
