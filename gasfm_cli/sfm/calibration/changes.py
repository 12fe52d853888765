"""Tell the user how the cameras of the model differ from those of the input."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.geometry.camera.terms import CX, CY, FOCAL
from gasfm_cli.scene import Finding, Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.calibration.findings import CAMERA_MODEL_CHANGED, PRINCIPAL_POINT_MOVED, ZOOM


def camera_changes(calibration: Calibration, intrinsics: Intrinsics, final: Tracks) -> Iterator[Finding]:
    """`final` has the cameras that the intrinsics amount to."""
    moved = np.flatnonzero(intrinsics.prior_sigma[:, CX] > 0)
    if len(moved):
        shift_px = np.linalg.norm((intrinsics.terms - intrinsics.prior_mean)[moved][:, [CX, CY]], axis=1).max()
        yield PRINCIPAL_POINT_MOVED(num_cameras=len(moved), shift_px=shift_px)
    for lens, view_idx in zip(*np.unique(intrinsics.of_view, return_index=True), strict=True):
        given = calibration.cameras[lens]
        model = final.cameras[final.camera_idx[view_idx]].model
        own = intrinsics.of_view == lens
        if model != given.model:
            yield CAMERA_MODEL_CHANGED(final.image_ids[own], camera_id=given.camera_id, model=model, given=given.model)
        if intrinsics.offset_sigma[lens, FOCAL] and not calibration.is_pooled[lens]:
            yield ZOOM(
                final.image_ids[own],
                camera_id=given.camera_id,
                given=given.model,
                shortest_px=intrinsics.focal_px[own].min(),
                longest_px=intrinsics.focal_px[own].max(),
            )
