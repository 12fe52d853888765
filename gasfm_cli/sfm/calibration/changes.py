"""Tell the user how the cameras of the model differ from those of the input."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.geometry.camera.projection import CX, CY
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration

KEEP_THE_CAMERA = "`--camera {model}` keeps it as it was, as COLMAP needs it to be in a database that you bring."


def _cameras(calibration: Calibration, which: np.ndarray) -> str:
    return f"camera {calibration.cameras[which[0]].camera_id}" if len(which) == 1 else f"{len(which)} cameras"


def lens_notes(calibration: Calibration, intrinsics: Intrinsics, final: Tracks) -> Iterator[str]:
    """`final` has the cameras that the lenses amount to."""
    centred = np.flatnonzero(intrinsics.prior_sigma[:, CX] > 0)
    if len(centred):
        shift_px = np.linalg.norm((intrinsics.terms - intrinsics.prior_mean)[centred][:, [CX, CY]], axis=1).max()
        yield (
            f"Estimated the principal point of {_cameras(calibration, centred)}: it moved by {shift_px:.1f} px. "
            "Trainers that assume a centred one need centred images, which `gasfm export` writes; "
            "--principal-point fixed keeps it in place."
        )
    for lens, view_idx in zip(*np.unique(intrinsics.of_view, return_index=True), strict=True):
        given, model = calibration.cameras[lens], final.cameras[final.camera_idx[view_idx]].model
        remedy = KEEP_THE_CAMERA.format(model=given.model)
        if model != given.model:
            yield f"Camera {given.camera_id} is now {model}: {given.model} does not fit its distortion. {remedy}"
        if intrinsics.offset_sigma[lens].any() and not calibration.is_pooled[lens]:
            focal_px = intrinsics.focal_px[intrinsics.of_view == lens]
            yield (
                f"Camera {given.camera_id} zooms, from {focal_px.min():.0f} to {focal_px.max():.0f} px, "
                f"so each of its images now has a camera of its own. {remedy}"
            )
