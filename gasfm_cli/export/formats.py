"""Run the export that a format needs."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.export.geojson import export_geojson
from gasfm_cli.export.job import ExportJob, run_export
from gasfm_cli.export.result import ExportResult, Format
from gasfm_cli.export.trajectory import export_trajectory


def export_as(
    format: Format,
    model: Path,
    images: Path | None,
    out: Path,
    *,
    overwrite: bool,
    downscales: int,
    masks: Path | None,
    on_progress: Callable[[str, int, int], None] = lambda *_: None,
) -> ExportResult:
    if format in ("tum", "geojson"):
        if downscales or masks:
            raise InputError(f"--format {format} writes no images, so leave out --downscales and --masks.")
        export = export_trajectory if format == "tum" else export_geojson
        return export(model, out, overwrite)
    if images is None:
        raise InputError(
            f"--format {format} needs --images, the folder of the photos. For a video that is {model / 'images'}."
        )
    return run_export(ExportJob(model, images, out, format, overwrite, downscales, masks), on_progress)
