"""`gasfm convert`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from gasfm_cli.cli.arguments import CameraOption, CameraPerImage, Encoding, Input, Overwrite
from gasfm_cli.cli.console import show
from gasfm_cli.errors import InputError


def convert(
    source: Input,
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The track file to write.", show_default=False)],
    camera: CameraOption = None,
    camera_per_image: CameraPerImage = False,
    encoding: Encoding = None,
    overwrite: Overwrite = False,
) -> None:
    """Convert point tracks from any format that gasfm reads into one .npz file."""
    from gasfm_cli.io.arrays.npz import write_npz
    from gasfm_cli.io.base.atomic import check_file_destination
    from gasfm_cli.io.detect import locate, read_tracks

    check_file_destination(out, [locate(source).path])
    if out.exists() and not overwrite:
        raise InputError(f"{out}: already exists. Add --overwrite, or choose another --out.")
    tracks = read_tracks(source, camera=camera, camera_per_image=camera_per_image, encoding=encoding)
    write_npz(out, tracks)
    for note in tracks.notes:
        show(f"Note: {note}", "dim")
    has_rigs = tracks.frames is not None and tracks.frames.has_several_cameras
    extras = {"matched pairs": tracks.pairs is not None, "rigs": has_rigs, "position priors": tracks.priors is not None}
    if lost := [name for name, is_there in extras.items() if is_there]:
        show(f"Note: A track file does not keep {' or '.join(lost)}. To use them, reconstruct {source} itself.", "dim")
    show(f"{tracks.num_views:,} views and {tracks.num_obs:,} observations written to {out}", "bold green")
