"""The tests that refuse a model as a whole, each with its cause."""

from __future__ import annotations

import numpy as np

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.sfm.initialize.windows.two_view import is_ambiguous
from gasfm_cli.sfm.register.checks import MIN_SUPPORT, is_pure_rotation
from gasfm_cli.sfm.register.repair import Checked

PURE_ROTATION = (
    "the views were taken from one spot (pure rotation), so they show no depth. Add views from other positions"
)
REVERSIBLE = (
    "the scene fits as well with its depth reversed, for the views show too little perspective. Add closer ones"
)


def require_trustworthy(checked: Checked, max_error_px: float) -> None:
    """The tests that concern a model as a whole. Raises ReconstructionError with the cause."""
    rays, structure = checked.rays, checked.structure
    views = np.flatnonzero(checked.verdict.trusted)
    if not len(views):
        if np.diff(rays.by_view[0]).max() < MIN_SUPPORT:
            raise ReconstructionError(
                f"the views share too few tracks; each needs about {MIN_SUPPORT}. Match more features"
            )
        if is_pure_rotation(rays, max_error_px, 0.5):
            raise ReconstructionError(PURE_ROTATION)
        raise ReconstructionError(
            f"no poses both fit the tracks within {max_error_px:g} px and show parallax. "
            "Check the matches and the intrinsics"
        )
    noise = float(np.median(structure.errors_px[structure.inliers]))
    if is_pure_rotation(rays.select(structure.inliers), min(6 * noise + 0.1, max_error_px), 0.95):
        raise ReconstructionError(PURE_ROTATION)
    if len(views) == 2 and is_ambiguous(rays, int(views[0]), int(views[1]), checked.poses, max_error_px):
        raise ReconstructionError(
            "two different poses fit the two views equally well, as for a planar scene. Add a third view"
        )
