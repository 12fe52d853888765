"""`gasfm evaluate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from gasfm_cli.cli.arguments import (
    INPUT,
    OUTPUT,
    Device,
    FineTune,
    Overwrite,
    Projective,
    ReportOption,
    Seed,
    StrategyOption,
    Weights,
)
from gasfm_cli.cli.console import announce_compiling, console, progress, show, table
from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.sfm.options import Options

ALIGNMENT = "Alignment"  # a panel of --help
_MATCHED = {
    "id": "Images were matched by id, since one side has no real names.",
    "time": "The trajectory was matched by time, to the times in the images' names.",
    "order": "The trajectory was matched by order, to the images sorted by name.",
    "frame number": "The trajectory was matched by frame number, to the numbers in the images' names.",
}


def _one_model(
    model: Path,
    reference: Path,
    robust: bool,
    json: Path | None,
    report: Path | None,
    aligned: Path | None,
    overwrite: bool,
) -> None:
    from gasfm_cli.evaluation.model import score_model, write_aligned
    from gasfm_cli.io.base.atomic import write_file
    from gasfm_cli.io.output.destination import Destination, files_of

    if aligned:
        Destination(aligned, overwrite).check(files_of(model) + files_of(reference))
    scored = score_model(model, reference, robust)
    console().print(table(["", "mean", "median", "worst"], scored.evaluation.rows()))
    if scored.evaluation.matched_by in _MATCHED:
        show(_MATCHED[scored.evaluation.matched_by], "dim")
    for note in scored.notes:
        show(note, "yellow")
    if aligned:
        if scored.model is None or scored.comparison is None:
            raise InputError(f"{model}: --aligned needs a COLMAP model that pycolmap can open.")
        write_aligned(scored.model, scored.comparison.similarity, aligned, overwrite)
    if json:
        write_file(json, scored.evaluation.to_json())
    if report:
        from gasfm_cli.evaluation.page import write_evaluation_page

        write_evaluation_page(report, f"{model} against {reference}", scored)


def _folder(data: Path, options: Options, json: Path | None, report: Path | None) -> None:
    from gasfm_cli.evaluation.dataset import HEADER, score_folder, table_rows, to_json
    from gasfm_cli.io.base.atomic import write_file

    with progress(eta=True) as update:
        announce_compiling()
        scores = score_folder(data, options, update)
    title = f"Mean errors of the network alone, and after bundle adjustment (+BA) (strategy: {options.strategy})"
    console().print(table(HEADER, table_rows(scores), title))
    for score in scores:
        if score.error:
            show(f"{score.scene} failed: {score.error}", "yellow")
    if json:
        write_file(json, to_json(scores, options))
    if report:
        from gasfm_cli.evaluation.page import write_dataset_page

        write_dataset_page(report, f"{data} (strategy: {options.strategy})", scores)
    if all(score.error for score in scores):
        raise GasfmError(f"{data}: every scene failed. The causes are listed above.")


def evaluate(
    model: Annotated[
        Path | None,
        typer.Argument(
            metavar="MODEL",
            help="What to score: a COLMAP model, a file of poses, or a projective result.",
            show_default=False,
        ),
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(
            metavar="REF",
            help="The true poses: a COLMAP model, transforms.json, a TUM or KITTI trajectory, a Bundler or BAL file, "
            "an .npz with Ps_gt, or an Olsson .mat.",
            rich_help_panel=INPUT,
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Reconstruct and score every scene in this folder.", rich_help_panel=INPUT),
    ] = None,
    json: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the scores as JSON.", rich_help_panel=OUTPUT)
    ] = None,
    report: ReportOption = None,
    robust: Annotated[
        bool,
        typer.Option(
            "--robust",
            help="Align the model to the reference so that a few wrong cameras do not shift the others.",
            rich_help_panel=ALIGNMENT,
        ),
    ] = False,
    aligned: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Also write the model, moved into the reference's coordinates.",
            rich_help_panel=ALIGNMENT,
        ),
    ] = None,
    overwrite: Overwrite = False,
    weights: Weights = None,
    strategy: StrategyOption = "windows",
    projective: Projective = False,
    fine_tune: FineTune = None,
    device: Device = "auto",
    seed: Seed = 0,
) -> None:
    """Compare a model with reference poses, or reconstruct and score a folder of scenes.

    Give either MODEL --reference REF, or --data DIR. The options under Method are for --data.
    """
    options = Options(weights, strategy, device, seed, projective=projective, fine_tune=fine_tune)
    one = model is not None and reference is not None and data is None and options == Options(device=device, seed=seed)
    if not one and (data is None or model or reference or aligned or robust):
        raise InputError(
            "Give either MODEL --reference REF, or --data DIR. --robust and --aligned go only with the first, "
            "and --weights, --strategy, --projective and --fine-tune only with the second."
        )
    from gasfm_cli.io.base.atomic import check_file_destination
    from gasfm_cli.io.output.destination import files_of
    from gasfm_cli.io.trajectories.pose_files import TRANSFORMS_FILE

    inputs = [file for path in (model, reference, data, weights) if path for file in files_of(path)]
    inputs += [path / TRANSFORMS_FILE for path in (model, reference) if path and (path / TRANSFORMS_FILE).is_file()]
    for output in filter(None, (json, report)):
        check_file_destination(output, inputs)
    if model and reference:
        _one_model(model, reference, robust, json, report, aligned, overwrite)
    elif data:
        _folder(data, options, json, report)
