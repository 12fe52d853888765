"""The calibration that a maker stores in its photos: DJI's `DewarpData`."""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.frontend.images.xmp import Xmp

MODEL = "OPENCV"
MAX_ASPECT_CHANGE = 0.005  # between the calibrated image and a resized one, from rounding; more is a crop
MAX_FOCAL_RATIO = 1.15  # to EXIF's focal length; more is a digital zoom, or a resizing that left no trace
NUM_RADII = 100


def _two_radial_terms(radial: tuple[float, float, float], corner: float) -> tuple[float, float] | None:
    """The k1 and k2 that come nearest to k1, k2 and k3 over an image that reaches `corner` focal lengths from its axis.

    COLMAP's only model with k3 is FULL_OPENCV, which few tools read. None if the distortion folds near the centre.
    """
    radii = np.linspace(0, 2 * corner, NUM_RADII)
    powers = radii[:, None] ** (3, 5, 7)
    distorted = radii + powers @ radial
    inside = np.logical_and.accumulate((distorted <= corner) & (np.gradient(distorted) > 0))
    if inside.mean() < 0.25:
        return None
    k1, k2 = np.linalg.lstsq(powers[inside, :2], (distorted - radii)[inside], rcond=None)[0].tolist()
    return k1, k2


def factory_calibration(xmp: Xmp, size: tuple[int, int], exif_focal_px: float | None) -> tuple[float, ...] | None:
    """The parameters of `MODEL` for a photo of this size. None unless there is a calibration that still describes it.

    `DewarpData` is `date;fx,fy,cx,cy,k1,k2,p1,p2,k3`, in pixels of the original photo, with cx and cy from its centre.
    It describes the lens, and so not a photo from which the camera has already removed the distortion.
    """
    try:
        values = [float(word) for word in (xmp.text("drone-dji:DewarpData") or "").rpartition(";")[2].split(",")]
        fx, fy, cx, cy, k1, k2, p1, p2, k3 = values
    except ValueError:
        return None
    if xmp.number("drone-dji:DewarpFlag") == 1 or not all(map(math.isfinite, values)):
        return None

    width, height = size
    original = [2 * xmp.number(f"drone-dji:CalibratedOpticalCenter{axis}") for axis in "XY"]
    has_original = all(0 < side < math.inf for side in original)
    scale = width / original[0] if has_original else 1.0
    if has_original and not abs(scale * original[1] / height - 1) < MAX_ASPECT_CHANGE:
        return None
    if exif_focal_px is None or not all(
        1 / MAX_FOCAL_RATIO < scale * focal / exif_focal_px < MAX_FOCAL_RATIO for focal in (fx, fy)
    ):
        return None
    if scale * math.hypot(cx, cy) > min(size) / 4 or max(abs(p1), abs(p2)) > 0.1 or max(map(abs, (k1, k2, k3))) > 100:
        return None
    radial = _two_radial_terms((k1, k2, k3), corner=math.hypot(*size) / (2 * scale * fx))
    if radial is None:
        return None
    return scale * fx, scale * fy, width / 2 + scale * cx, height / 2 + scale * cy, *radial, p1, p2
