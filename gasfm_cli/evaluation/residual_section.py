"""The residuals over the image, as arrows in inline SVG, which is far lighter than a plotly figure per camera."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

import numpy as np

from gasfm_cli.evaluation.figures import DOUBTFUL
from gasfm_cli.evaluation.markup import aside, counted, folded, section
from gasfm_cli.evaluation.residual_field import MAX_CAMERAS, ResidualField, residual_fields
from gasfm_cli.scene import Tracks

SIDE = 400  # the image's longer side, in the drawing's units
FOOT = 26  # the room for the scale bar under the image
HEAD = 5.0  # of an arrow
NOISE_SHARE = 0.5  # an arrow as long as a cell means at least this share of the RMS, so that noise looks small
MIN_CELL_SPAN_PX = 0.01  # and at least this, since no keypoint is more precise
OPEN_PANELS = 4  # a row on a desktop; the rest are folded away
NOISE = "#868e96"


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(value))
    return float(power * max((step for step in (2, 5) if step * power <= value), default=1))


def _cell_span_px(field: ResidualField) -> float:
    """The residual whose arrow is as long as a cell."""
    longest = np.linalg.norm(field.mean_px, axis=1).max(initial=0.0)
    return max(float(longest), NOISE_SHARE * field.rms_px, MIN_CELL_SPAN_PX)


def _arrows(tails: np.ndarray, shafts: np.ndarray, color: str) -> str:
    lengths = np.linalg.norm(shafts, axis=1, keepdims=True)
    back = -shafts * HEAD / np.maximum(lengths, 2 * HEAD)  # a short arrow's head is half its length
    sideways = back[:, ::-1] * (0.5, -0.5)
    tips = tails + shafts
    corners = np.hstack([tails, tips, tips + back + sideways, tips, tips + back - sideways])
    stroke = "M{:.1f} {:.1f}L{:.1f} {:.1f}M{:.1f} {:.1f}L{:.1f} {:.1f}L{:.1f} {:.1f}"
    path = "".join(stroke.format(*row) for row in corners.tolist())
    return f'<path d="{path}" fill="none" stroke="{color}" stroke-width="1.4" stroke-linecap="round"/>' if path else ""


def _drawing(field: ResidualField) -> str:
    """Both the image and SVG have y down. Each arrow is centred on its cell, so that none leaves the frame."""
    camera = field.cameras[0]
    unit = SIDE / max(camera.width, camera.height)
    width, height = unit * camera.width, unit * camera.height
    magnification = _round_down(field.cell_px / _cell_span_px(field))
    bar_px = _round_down(field.cell_px / magnification)
    bar = unit * magnification * bar_px
    shafts = unit * magnification * field.mean_px
    tails = unit * field.xy - shafts / 2
    return (
        f'<svg viewBox="-1 -1 {SIDE + 2} {height + FOOT:.1f}" preserveAspectRatio="xMinYMin" role="img" '
        f'aria-label="Mean residuals over the image">'
        f'<rect width="{width:.1f}" height="{height:.1f}" fill="#f8f9fa" stroke="#adb5bd"/>'
        + _arrows(tails[~field.is_significant], shafts[~field.is_significant], NOISE)
        + _arrows(tails[field.is_significant], shafts[field.is_significant], DOUBTFUL)
        + f'<path d="M0 {height + FOOT / 2:.1f}h{bar:.1f}" stroke="#212529" stroke-width="2"/>'
        f'<text x="{bar + 6:.1f}" y="{height + FOOT / 2:.1f}" dominant-baseline="middle">'
        f"{bar_px:g} px, magnified {magnification:,g} times</text></svg>"
    )


def _panel(field: ResidualField, names: Sequence[str]) -> str:
    camera = field.cameras[0]
    which = f"Camera {camera.camera_id}" if len(field.cameras) == 1 else f"{len(field.cameras):,} cameras together"
    views = names[field.views[0]] if len(field.views) == 1 else counted(len(field.views), "view")
    facts = (
        f"{views}, {camera.model}, {camera.width} x {camera.height}. "
        f"{counted(field.num_obs, 'observation')}, {field.rms_px:.2f} px RMS."
    )
    too_few = "" if len(field.xy) else " There are too few to draw arrows."
    return f"<figure>{_drawing(field)}<figcaption><b>{which}</b>: {escape(facts)}{too_few}</figcaption></figure>"


def _panels(fields: Sequence[ResidualField], names: Sequence[str]) -> str:
    return f'<div class="panels">{"".join(_panel(field, names) for field in fields)}</div>'


def residual_section(tracks: Tracks, residuals: np.ndarray) -> str:
    usable = np.isfinite(residuals).all(axis=1)
    num_cameras = np.count_nonzero(np.bincount(tracks.camera_idx[tracks.view[usable]]))
    text = (
        "Each arrow is the mean offset in its cell, from the keypoints to the projections of their points. "
        "Red arrows are too long to be noise. Long red arrows in rings or swirls suggest a wrong camera model."
    )
    if num_cameras > MAX_CAMERAS:
        text += f" Of {num_cameras:,} cameras, the {MAX_CAMERAS} with the strongest pattern each have a panel."
    if not usable.all():
        text += f" Left out: {counted(int((~usable).sum()), 'observation')} that the camera model cannot project."
    fields = residual_fields(tracks, residuals)
    first, rest = fields[:OPEN_PANELS], fields[OPEN_PANELS:]
    more = folded(f"and {len(rest)} more", _panels(rest, tracks.names)) if rest else ""
    return section("Residuals over the image", aside(text) + _panels(first, tracks.names) + more)
