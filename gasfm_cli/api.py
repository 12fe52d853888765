"""The commands as Python functions. Their keywords are the commands' options."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from gasfm_cli.errors import InputError
from gasfm_cli.export.result import ExportResult, Format
from gasfm_cli.frontend.settings import PhotoOptions, Quality
from gasfm_cli.runtime.arguments import checks_arguments
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.options import IntrinsicsMode, Job, Options, PrincipalPoint, Reading, Strategy, SurveyFiles

if TYPE_CHECKING:
    from gasfm_cli.evaluation.model import Evaluation
    from gasfm_cli.strategies.report import Report
    from gasfm_cli.training.job import TrainResult

PathLike = str | os.PathLike[str]


def _optional(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


@checks_arguments
def reconstruct(
    source: PathLike | Tracks,
    out: PathLike,
    *,
    weights: PathLike | None = None,
    strategy: Strategy = "windows",
    device: str = "auto",
    seed: int = 0,
    intrinsics: IntrinsicsMode = "auto",
    principal_point: PrincipalPoint = "auto",
    projective: bool = False,
    fine_tune: int | None = None,
    max_error_px: float | None = None,
    images: PathLike | None = None,
    text: bool = False,
    overwrite: bool = False,
    camera: str | None = None,
    camera_per_image: bool = False,
    rig: PathLike | None = None,
    quality: Quality | None = None,
    masks: PathLike | None = None,
    gps: bool = True,
    cluster: str | None = None,
    all_frames: bool = False,
    rolling_shutter: bool = True,
    control: PathLike | None = None,
    positions: PathLike | None = None,
    markers: str | None = None,
    extend: PathLike | None = None,
) -> Report:
    """Reconstruct `source` into the folder `out`.

    `source` is the path of photos, a video or tracks, or `Tracks` that `read_tracks` or a program made.
    With `extend`, the folder of a model, `source` is the folder of all photos; those that it lacks are added.

    Raises InputError for bad input, and ReconstructionError if no trustworthy model was found.
    An earlier result in `out` then stays as it was. A run that fails after its work has begun leaves its log in `out`,
    and its features and matches in `out/unfinished`, from where the next run resumes.
    """
    from gasfm_cli.jobs.reconstruct import run_job

    options = Options(
        weights=_optional(weights),
        strategy=strategy,
        device=device,
        seed=seed,
        intrinsics=intrinsics,
        principal_point=principal_point,
        projective=projective,
        fine_tune=fine_tune,
        max_error_px=max_error_px,
        gps=gps,
        rolling_shutter=rolling_shutter,
    )
    if isinstance(source, Tracks) and (camera or camera_per_image or rig):
        raise InputError(
            "These tracks already have their cameras. Give camera=, camera_per_image= and rig= to read_tracks."
        )
    job = Job(
        source if isinstance(source, Tracks) else Path(source),
        Path(out),
        options,
        Reading(camera, camera_per_image, rig=_optional(rig)),
        images=_optional(images),
        text=text,
        overwrite=overwrite,
        photos=PhotoOptions(quality, _optional(masks), cluster, all_frames, markers),
        survey=SurveyFiles(_optional(control), _optional(positions)),
        extend=_optional(extend),
    )
    return run_job(job)


@checks_arguments
def export_model(
    model: PathLike,
    images: PathLike | None,
    out: PathLike,
    *,
    format: Format = "splat",
    overwrite: bool = False,
    downscales: int = 0,
    masks: PathLike | None = None,
) -> ExportResult:
    """Write the model in the folder `model`, with its photos from `images`, into the folder `out` for a trainer.

    The formats "tum" and "geojson" write no photos, and `images` may then be None.
    """
    from gasfm_cli.export.formats import export_as

    return export_as(
        format,
        Path(model),
        _optional(images),
        Path(out),
        overwrite=overwrite,
        downscales=downscales,
        masks=_optional(masks),
    )


@checks_arguments
def evaluate(model: PathLike, reference: PathLike, *, robust: bool = False) -> Evaluation:
    """Score the model in the folder `model` against reference poses."""
    from gasfm_cli.evaluation.model import score_model

    return score_model(Path(model), Path(reference), robust).evaluation


@checks_arguments
def train(
    data: PathLike | None,
    out: PathLike,
    *,
    preset: str | None = None,
    config: PathLike | None = None,
    steps: int | None = None,
    seed: int | None = None,
    weights: PathLike | None = None,
    architecture: str | None = None,
    projective: bool = False,
    resume: bool = False,
    device: str = "auto",
) -> TrainResult:
    """Train on the scenes in the folder `data`, or on generated ones if it is None, into the folder `out`."""
    from gasfm_cli.training.job import TrainJob, run_job

    paths = (Path(out), _optional(data), preset, _optional(config))
    return run_job(TrainJob(*paths, steps, seed, _optional(weights), architecture, projective, resume, device))
