"""`gasfm evaluate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from gasfm_cli.cli.arguments import Device, FineTune, Overwrite, Projective, ReportOption, Seed, StrategyOption, Weights
from gasfm_cli.cli.console import announce_compiling, console, progress, say, table
from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.reconstruction.options import Options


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
    from gasfm_cli.formats.atomic import write_file
    from gasfm_cli.formats.output_folder import check_destination, files_of

    if aligned:
        check_destination(aligned, overwrite, files_of(model) + files_of(reference))
    scored = score_model(model, reference, robust)
    console().print(table(["", "mean", "median", "worst"], scored.evaluation.rows()))
    if scored.evaluation.matched_by == "id":
        say("Images were matched by id, since one side has no real names.", "dim")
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
    from gasfm_cli.formats.atomic import write_file

    with progress(eta=True) as update:
        announce_compiling()
        scores = score_folder(data, options, update)
    title = f"Mean errors of inference, and of inference + BA (strategy: {options.strategy})"
    console().print(table(HEADER, table_rows(scores), title))
    for score in scores:
        if score.error:
            say(f"{score.scene} failed: {score.error}", "yellow")
    if json:
        write_file(json, to_json(scores, options))
    if report:
        from gasfm_cli.evaluation.page import write_dataset_page

        write_dataset_page(report, f"{data} (strategy: {options.strategy})", scores)
    if all(score.error for score in scores):
        raise GasfmError(f"{data}: every scene failed. The causes are listed above.")


def evaluate(
    model: Annotated[
        Path | None, typer.Argument(metavar="MODEL", help="A COLMAP model, or a projective result.", show_default=False)
    ] = None,
    reference: Annotated[
        Path | None, typer.Option(metavar="REF", help="A COLMAP model, an .npz with Ps_gt, or an Olsson .mat.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Reconstruct and score every scene in this folder.")
    ] = None,
    json: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the figures.")] = None,
    report: ReportOption = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Align so that a few wrong cameras do not move the rest.")
    ] = False,
    aligned: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the model in the reference's frame.")
    ] = None,
    overwrite: Overwrite = False,
    weights: Weights = None,
    strategy: StrategyOption = "windows",
    projective: Projective = False,
    fine_tune: FineTune = None,
    device: Device = "auto",
    seed: Seed = 0,
) -> None:
    """Score a model against a reference, or the network on a folder of scenes."""
    options = Options(weights, strategy, device, seed, projective=projective, fine_tune=fine_tune)
    one = model is not None and reference is not None and data is None and options == Options(device=device, seed=seed)
    if not one and (data is None or model or reference or aligned or robust):
        raise InputError(
            "Give MODEL --reference REF (with --robust, --aligned), or --data DIR (with --weights, --strategy, ...)."
        )
    from gasfm_cli.formats.atomic import check_file_destination
    from gasfm_cli.formats.output_folder import files_of

    inputs = [file for path in (model, reference, data, weights) if path for file in files_of(path)]
    for output in filter(None, (json, report)):
        check_file_destination(output, inputs)
    if model and reference:
        _one_model(model, reference, robust, json, report, aligned, overwrite)
    elif data:
        _folder(data, options, json, report)
