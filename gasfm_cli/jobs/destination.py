"""What a reconstruction reads and writes, for the check of its output folder."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from gasfm_cli.frontend.images.files import is_photo, is_video, walk
from gasfm_cli.frontend.images.project import read_project
from gasfm_cli.frontend.workspace import DATABASE, FOLDER, FRAMES
from gasfm_cli.io.output.destination import Destination
from gasfm_cli.sfm.options import Job


def _input_files(job: Job, source: Path | None) -> Iterator[Path]:
    """Folders are listed only if the output folder holds something to replace."""
    yield from filter(None, (job.survey.control, job.survey.positions))
    for path in filter(None, (source, job.images, job.photos.masks, job.reading.rig, job.options.weights)):
        yield from (file for file in walk(path) if is_photo(file) or is_video(file)) if path.is_dir() else [path]


def check_track_destination(job: Job, track_file: Path | None) -> None:
    Destination(job.out, job.overwrite).check(_input_files(job, track_file))


def check_photo_destination(job: Job, source: Path) -> None:
    """`source` is a folder of photos or a video."""
    has_clips = not source.is_dir() or bool(read_project(source, job.photos.masks).clips)
    places = (DATABASE, FRAMES) if has_clips else (DATABASE,)
    Destination(job.out, job.overwrite, places=places).check(
        _input_files(job, source), input_folders=filter(None, (source, job.photos.masks)), scratch=FOLDER
    )
