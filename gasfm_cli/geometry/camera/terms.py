"""The terms of a camera: their priors, when they are freed, and which of COLMAP's models hold them.

`projection.py` has the formula in which they appear.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Columns of `Intrinsics.terms`. The solver takes them six at a time, so the common ones come first.
FOCAL, K1, CX, CY, K2, ASPECT, K3, K4, P1, P2 = range(10)
NUM_VIEW_TERMS = 6  # the first so many can also differ from view to view, as in a zoom


@dataclass(frozen=True)
class Term:
    name: str  # in the log
    prior_sigma: float  # wide: it holds what the tracks leave open, and yields to what they show
    in_pixels: bool = False  # then `prior_sigma` is a share of the image's longer side
    zoom_sigma: float = 0.0  # of one view's value around its camera's, where the camera zooms
    may_change_model: bool = False  # it is also tried for a guessed camera whose model lacks it
    focal_power: int = 0  # to keep a pinhole's distortion in pixels, it grows with this power of the focal length


TERMS = {
    FOCAL: Term("focal length", prior_sigma=0.7, zoom_sigma=0.5),  # log fx; the sigma is that of a guess
    K1: Term("k1", prior_sigma=0.2, zoom_sigma=0.2, may_change_model=True, focal_power=2),
    CX: Term("cx", prior_sigma=0.05, in_pixels=True),
    CY: Term("cy", prior_sigma=0.05, in_pixels=True),
    K2: Term("k2", prior_sigma=0.2, may_change_model=True, focal_power=4),
    ASPECT: Term("aspect ratio", prior_sigma=0.05),  # log (fy / fx)
    K3: Term("k3", prior_sigma=0.1),
    K4: Term("k4", prior_sigma=0.1),
    P1: Term("p1", prior_sigma=0.02, may_change_model=True),
    P2: Term("p2", prior_sigma=0.02),
}
NUM_TERMS = len(TERMS)

# The terms that start fixed and are freed if the tracks ask for it. Those of one group are freed together.
TRIAL_GROUPS: tuple[tuple[int, ...], ...] = ((K1,), (K2,), (ASPECT,), (K3,), (K4,), (P1, P2))

# The terms behind each model's parameters, from the plainest model of a kind to the richest. ASPECT stands for fy.
COLMAP_MODELS: dict[str, tuple[int, ...]] = {
    "SIMPLE_PINHOLE": (FOCAL, CX, CY),
    "PINHOLE": (FOCAL, ASPECT, CX, CY),
    "SIMPLE_RADIAL": (FOCAL, CX, CY, K1),
    "RADIAL": (FOCAL, CX, CY, K1, K2),
    "OPENCV": (FOCAL, ASPECT, CX, CY, K1, K2, P1, P2),
    "SIMPLE_FISHEYE": (FOCAL, CX, CY),
    "FISHEYE": (FOCAL, ASPECT, CX, CY),
    "SIMPLE_RADIAL_FISHEYE": (FOCAL, CX, CY, K1),
    "RADIAL_FISHEYE": (FOCAL, CX, CY, K1, K2),
    "OPENCV_FISHEYE": (FOCAL, ASPECT, CX, CY, K1, K2, K3, K4),
}


def prior_sigmas(size: np.ndarray) -> np.ndarray:
    """(num_cameras, NUM_TERMS) for images of `size` (num_cameras, 2), if every term were free."""
    terms = [TERMS[term] for term in range(NUM_TERMS)]
    units = np.where([term.in_pixels for term in terms], size.max(axis=1, keepdims=True), 1.0)
    return units * [term.prior_sigma for term in terms]


def names_of(terms: Sequence[int]) -> str:
    return " and ".join(TERMS[term].name for term in terms)
