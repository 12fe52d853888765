"""Focal lengths to start from, out of what the input knows and what the network sees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.projection import PINHOLE
from gasfm_cli.geometry.camera.terms import ASPECT, CX, CY, FOCAL, TERMS
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.scene import Pairs
from gasfm_cli.sfm.initialize.windows.plan import cut_window

FOCAL_RANGE = (0.25, 8.0)  # times the image's longer side
NUM_STEPS, MAX_PAIRS, MIN_PAIRS = 60, 100, 3
MISFIT_SCALE = 0.02  # of the gap between an essential matrix's singular values; a pair past it counts for little
MIN_CONTRAST = 0.1  # of the mean misfit between the best focal length and those 1.5 times away
NETWORK_PASSES = 2  # the network judges a small error better than a large one


def with_focal_scaled(intrinsics: Intrinsics, factor: float | np.ndarray) -> Intrinsics:
    """The free focal lengths, and their priors, times a factor or one for each lens."""
    terms, expected = intrinsics.terms.copy(), intrinsics.prior_mean.copy()
    for values in (terms, expected):
        values[:, FOCAL] += np.log(factor) * (intrinsics.prior_sigma[:, FOCAL] > 0)
    return replace(intrinsics, terms=terms, prior_mean=expected)


def for_the_network(intrinsics: Intrinsics, predictor: Predictor) -> np.ndarray:
    """A mask of the lenses whose focal length the network corrects. EXIF knows better, and it has seen no fisheye."""
    is_guess = intrinsics.prior_sigma[:, FOCAL] >= TERMS[FOCAL].prior_sigma
    return is_guess & (intrinsics.kind == PINHOLE) & predictor.config.focal_head


def with_network_focal(rays: Observations, plan: list[np.ndarray], predictor: Predictor) -> Intrinsics:
    """Each guessed focal length with the median of the network's corrections, over its views in the planned windows."""
    intrinsics = rays.intrinsics
    wanted = for_the_network(intrinsics, predictor)
    if not wanted.any():
        return intrinsics
    windows = [cut_window(rays, views, seed=0) for views in plan]
    of_view = intrinsics.of_view[np.concatenate(plan)]
    for _ in range(NETWORK_PASSES):
        cores = [
            replace(w, rays=rays.subset(w.obs, w.views).with_intrinsics(intrinsics.of_views(w.views))).core
            for w in windows
        ]
        log_focal = np.concatenate([predicted.log_focal for predicted in predictor.predict(cores)])
        corrections = np.zeros(len(intrinsics.kind))
        for lens in np.unique(of_view):
            corrections[lens] = np.median(log_focal[of_view == lens])
        intrinsics = with_focal_scaled(intrinsics, np.exp(corrections * wanted))
    return intrinsics


def factor_from_pairs(intrinsics: Intrinsics, pairs: Pairs | None) -> float | None:
    """The factor on the free focal lengths that makes the fundamental matrices most nearly essential.

    None where they do not determine it, as on a straight drive, or where all views look at one spot from one distance.
    """
    if pairs is None:
        return None
    is_free = (intrinsics.prior_sigma[:, FOCAL] > 0)[intrinsics.of_view]
    usable = np.isfinite(pairs.fundamental).all(axis=(1, 2)) & pairs.fundamental.any(axis=(1, 2))
    usable &= (intrinsics.kind[intrinsics.of_view[pairs.views]] == PINHOLE).all(axis=1) & is_free[pairs.views].any(
        axis=1
    )
    chosen = np.flatnonzero(usable)
    chosen = chosen[: len(chosen) * 2 // 3 + 1]  # the weakest pairs are often false
    chosen = chosen[:: len(chosen) // MAX_PAIRS + 1]
    if len(chosen) < MIN_PAIRS:
        return None
    relative = np.median((intrinsics.focal_px / intrinsics.size.max(axis=1)[intrinsics.of_view])[is_free])
    factors = np.geomspace(*FOCAL_RANGE, NUM_STEPS) / relative
    first, second = (_calibrations(intrinsics, views, is_free, factors) for views in pairs.views[chosen].T)
    with np.errstate(all="ignore"):
        essential = second.swapaxes(-1, -2) @ pairs.fundamental[chosen] @ first
        square = essential @ essential.swapaxes(-1, -2)
        gap_squared = np.abs(2 * (square**2).sum(axis=(-1, -2)) / np.trace(square, axis1=-2, axis2=-1) ** 2 - 1)
        misfit = np.nan_to_num(gap_squared / (gap_squared + MISFIT_SCALE**2), nan=1.0).mean(axis=1)
    best = int(misfit.argmin())
    apart = round(np.log(1.5) / np.log(factors[1] / factors[0]))
    if not 0 < best < NUM_STEPS - 1:
        return None
    beside = misfit[[max(best - apart, 0), min(best + apart, NUM_STEPS - 1)]]
    return float(factors[best]) if beside.min() - misfit[best] > MIN_CONTRAST else None


def _calibrations(intrinsics: Intrinsics, views: np.ndarray, is_free: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """K (num_factors, len(views), 3, 3)."""
    k, table = np.zeros((len(factors), len(views), 3, 3)), intrinsics.table[views]
    scale = np.where(is_free[views], factors[:, None], 1.0)
    k[..., 0, 0], k[..., 1, 1] = scale * table[:, FOCAL], scale * table[:, ASPECT]
    k[..., 0, 2], k[..., 1, 2], k[..., 2, 2] = table[:, CX], table[:, CY], 1.0
    return k
