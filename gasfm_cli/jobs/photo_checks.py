"""Refuse a job on photos or a video that cannot succeed, before any work is done."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.workspace import DATABASE, FRAMES, Workspace
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.io.base.cameras import with_camera_option
from gasfm_cli.io.colmap.rig_config import RIG_OR_PER_IMAGE, read_rig_config
from gasfm_cli.io.output.folder import check_destination
from gasfm_cli.sfm.options import Job


def _check_camera_option(text: str) -> None:
    """Try it on a dummy track now, rather than on the real ones after all the matching."""
    dummy = assemble(Path("--camera"), np.arange(2), np.zeros(2, int), np.ones((2, 2)), num_views=2, num_tracks=1)
    with_camera_option(dummy, text)


def check_photo_job(job: Job, source: Path) -> None:
    masks = job.photos.masks
    if job.images and job.images.resolve() != source.resolve():
        raise InputError(f"--images is for tracks. The colours come from {source} itself, so leave it out.")
    if masks and not os.path.isdir(masks):
        raise InputError(f"{masks}: is not a folder. Give --masks the folder of the masks.")
    for folder in (source, masks):
        if folder and job.out.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{job.out}: lies in {folder}, which gasfm never writes to. Choose an --out beside it.")
    if source.resolve().is_relative_to(Workspace.inside(job.out).folder.resolve()):
        raise InputError(f"{job.out}: holds the input, which gasfm never changes. Choose another --out.")
    if job.reading.camera is not None:
        _check_camera_option(job.reading.camera)
    if job.reading.rig is not None:
        if job.reading.camera_per_image:
            raise InputError(RIG_OR_PER_IMAGE)
        read_rig_config(job.reading.rig)
    places = [DATABASE] if source.is_dir() else [DATABASE, FRAMES]
    check_destination(job.out, job.overwrite, [source], places)
