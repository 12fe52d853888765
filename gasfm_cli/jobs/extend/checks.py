"""Refuse an extension that cannot succeed, before any work is done."""

from __future__ import annotations

import os
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.workspace import DATABASE, FOLDER
from gasfm_cli.io.colmap.model import find_model
from gasfm_cli.io.colmap.stored_model import StoredModel, read_stored_model
from gasfm_cli.io.detect import MODEL_FILES, reading
from gasfm_cli.io.output.destination import Destination
from gasfm_cli.sfm.options import Job

KEEPS_FRAME = "keeps the model's scale and place"
USES_NO_NETWORK = "places photos by the model's points, without the network"


def check_options(job: Job) -> None:
    options = job.options
    conflicts = (
        ("--control", job.survey.control, KEEPS_FRAME),
        ("--positions", job.survey.positions, KEEPS_FRAME),
        ("--markers", job.photos.markers, KEEPS_FRAME),
        ("--refine-intrinsics", options.intrinsics == "refine", "keeps the model's cameras, and estimates new ones"),
        ("--rig", job.reading.rig, "takes the rigs from the model"),
        ("--all-frames", job.photos.all_frames, "adds only the keyframes of a clip"),
        ("--projective", options.projective, "adds to a COLMAP model"),
        ("--strategy", options.strategy != "windows", USES_NO_NETWORK),
        ("--weights", options.weights, USES_NO_NETWORK),
        ("--fine-tune", options.fine_tune, USES_NO_NETWORK),
    )
    for flag, is_given, reason in conflicts:
        if is_given:
            raise InputError(f"--extend {reason}, so it does not go with {flag}. Leave out one of the two.")


def photo_folder(job: Job) -> Path:
    if not isinstance(job.source, Path) or not os.path.isdir(job.source):
        name = job.source if isinstance(job.source, Path) else "Tracks"
        raise InputError(f"{name}: is not a folder. With --extend, give the folder of all photos, old and new.")
    return job.source


def read_old_model(path: Path) -> StoredModel:
    """`path` is the model's folder, its parent, or one of its files."""
    images_file = find_model(path.parent if path.name in MODEL_FILES and os.path.isfile(path) else path)
    if images_file is None:
        raise InputError(f"{path}: holds no COLMAP model. Give --extend the folder with images.bin or images.txt.")
    with reading(images_file.parent, "COLMAP model"):
        model = read_stored_model(images_file)
    if len(model.names) < 2:
        raise InputError(f"{images_file}: has fewer than two images. Solve all photos without --extend.")
    return model


def check_old_files_stay(job: Job, model: StoredModel, database: Path | None) -> None:
    if os.path.realpath(job.out) == os.path.realpath(model.images_file.parent):
        raise InputError(f"{job.out}: holds the model to extend, which gasfm never changes. Choose another --out.")
    inputs = filter(None, (model.images_file, database))
    Destination(job.out, job.overwrite, places=(DATABASE,)).check(inputs, scratch=FOLDER)
