"""Refuse a job on photos or a video that cannot succeed, before any work is done."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.markers.spec import MarkerSpec
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.io.base.cameras import with_camera_option
from gasfm_cli.io.colmap.rig_config import RIG_OR_PER_IMAGE, read_rig_config
from gasfm_cli.jobs.destination import check_photo_destination
from gasfm_cli.sfm.options import Job


def _check_camera_option(text: str) -> None:
    """Try it on a dummy track now, rather than on the real ones after all the matching."""
    dummy = assemble(Path("--camera"), np.arange(2), np.zeros(2, int), np.ones((2, 2)), num_views=2, num_tracks=1)
    with_camera_option(dummy, text)


def can_track(job: Job) -> bool:
    """Whether frames can be tracked between keyframes."""
    return job.reading.rig is None and not job.options.projective


def check_photo_job(job: Job, source: Path) -> None:
    masks = job.photos.masks
    if job.images and os.path.realpath(job.images) != os.path.realpath(source):
        raise InputError(f"--images is for tracks. The colours come from {source} itself, so leave it out.")
    if masks and not os.path.isdir(masks):
        raise InputError(f"{masks}: is not a folder. Give --masks the folder of the masks.")
    if job.photos.all_frames and not can_track(job):
        raise InputError("--all-frames poses each frame alone in a COLMAP model. Leave out --rig and --projective.")
    if job.photos.markers is not None:
        MarkerSpec.parse(job.photos.markers)
        if job.options.projective:
            raise InputError("A projective model has no scale for --markers to give. Leave out one of the two.")
    if job.reading.camera is not None:
        _check_camera_option(job.reading.camera)
    if job.reading.rig is not None:
        if job.reading.camera_per_image:
            raise InputError(RIG_OR_PER_IMAGE)
        read_rig_config(job.reading.rig)
    check_photo_destination(job, source)
