"""What is believed of a camera's terms before the tracks are seen. `priors.py` chooses among these hypotheses."""

from __future__ import annotations

from dataclasses import dataclass

from gasfm_cli.geometry.camera.terms import CX, CY, FOCAL, K1, TERMS


@dataclass(frozen=True)
class Hypothesis:
    sigma: float  # around the input's value; of a term in pixels, as a share of the image's longer side
    probability: float
    outcome: str  # for the log
    is_refuted: bool = False  # the input's value tells nothing
    tail: float = 1.0  # once chosen, the prior is this many times as wide: a Gaussian would shrink a large true value


@dataclass(frozen=True)
class Prior:
    terms: tuple[int, ...]
    hypotheses: tuple[Hypothesis, ...]  # from the narrowest to the widest


_WRONG_FOCAL = Hypothesis(TERMS[FOCAL].prior_sigma, 0.05, "overruled the input's focal length", is_refuted=True)
_NEAR_CENTRE = Hypothesis(0.015, 0.19, "kept the principal point free, near where it started", tail=3.0)
_CROPPED = Hypothesis(0.15, 0.01, "kept the principal point free, as for a crop", is_refuted=True)

GUESSED_FOCAL = Prior((FOCAL,), (Hypothesis(TERMS[FOCAL].prior_sigma, 1.0, "estimated the focal length"),))
# EXIF rounds to a millimetre, makers round too, and focusing changes the focal length.
EXIF_FOCAL = Prior((FOCAL,), (Hypothesis(0.03, 0.95, "kept the input's focal length as a prior"), _WRONG_FOCAL))
CALIBRATED_FOCAL = Prior(
    (FOCAL,), (Hypothesis(0.01, 0.95, "kept the calibrated focal length as a prior"), _WRONG_FOCAL)
)
CALIBRATED_DISTORTION = Prior(
    (K1,),
    (
        Hypothesis(0.02, 0.9, "kept the calibrated distortion as a prior"),
        Hypothesis(TERMS[K1].prior_sigma, 0.1, "overruled the input's distortion", is_refuted=True),
    ),
)
CENTRE = Prior((CX, CY), (Hypothesis(0.0, 0.8, "put the principal point back"), _NEAR_CENTRE, _CROPPED))
FREE_CENTRE = Prior((CX, CY), (Hypothesis(TERMS[CX].prior_sigma, 0.5, _NEAR_CENTRE.outcome), _CROPPED))
