"""Tell the user which focal lengths the tracks did not determine, and which they overruled."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gasfm_cli.geometry.camera.terms import FOCAL
from gasfm_cli.scene import Finding, FindingKind
from gasfm_cli.sfm.calibration import findings
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.calibration.priors import Judgement

IMPRECISE_SIGMA = 0.03  # of log fx: no better than EXIF
UNDETERMINED_SIGMA = 0.15
KINDS = (findings.FOCAL_UNDETERMINED, findings.FOCAL_IMPRECISE, findings.FOCAL_FROM_PRIOR, findings.FOCAL_OVERRULED)


def _kind(judgement: Judgement, most_are_undetermined: bool) -> FindingKind | None:
    if judgement.focal_sigma <= IMPRECISE_SIGMA:
        return findings.FOCAL_OVERRULED if (judgement.camera_idx, FOCAL) in judgement.refuted else None
    if judgement.has_focal_prior:
        return findings.FOCAL_FROM_PRIOR
    if most_are_undetermined and judgement.focal_sigma > UNDETERMINED_SIGMA:
        return findings.FOCAL_UNDETERMINED
    return findings.FOCAL_IMPRECISE


def focal_findings(
    calibration: Calibration, judgements: list[Judgement], image_ids: np.ndarray, posed: np.ndarray
) -> Iterator[Finding]:
    """One for each kind. A few views with a loose focal length do not stretch the model, so they raise no doubt."""

    def views_of(some: list[Judgement]) -> np.ndarray:
        return posed & np.isin(calibration.of_view, [own.camera_idx for own in some])

    undetermined = [own for own in judgements if not own.has_focal_prior and own.focal_sigma > UNDETERMINED_SIGMA]
    most_are_undetermined = bool(views_of(undetermined).sum() > posed.sum() / 2)
    for kind in KINDS:
        if some := [own for own in judgements if _kind(own, most_are_undetermined) == kind]:
            yield kind(
                image_ids[views_of(some)],
                camera_ids=sorted(calibration.cameras[own.camera_idx].camera_id for own in some),
                sigma=min(max(own.focal_sigma for own in some), 1.0),
            )
