"""Let the evidence choose whether a camera has a rolling shutter, and whether its principal point moves.

Real keypoints have systematic errors, of which any unknowns per view soak up some, and the poses then get worse. So an
effect must explain more than any lens could, and show a second sign that such errors do not: the shutter's shifts
follow the camera's velocity, or the effect leaves next to nothing for the other one's unknowns to gain.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.geometry.camera.terms import CX, CY, FOCAL, K1, TERMS, prior_sigmas
from gasfm_cli.optim.bundle.rolling_shutter import ALONG_X, ALONG_Y, GLOBAL, RollingEstimate
from gasfm_cli.optim.bundle.solver import Estimate
from gasfm_cli.sfm.calibration.choice import FINAL
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.shutter.sample import FIRST_SHAKE_SIGMA, NO_SHAKE_SIGMA, Sample

log = logging.getLogger(__name__)

TRIAL_VIEWS = 40
TRIAL_TRACKS = 150  # per view
SMALL_GAIN = 0.04  # of the cost, for a readout time alone or for the principal points
LARGE_GAIN = 0.2  # of the cost that the best lens leaves, for shake alone or for principal points with no second sign
MIN_READOUT_SHARE = 0.5  # of the gain with shake; large errors in a few views follow the velocity a little by chance
MAX_LEFT = 0.1  # of an effect's gain, for the other one to gain on top of it
CENTRE_SIGMA = 0.02  # of a view's principal point, over the image's longer side
MAX_CENTRE_SHIFT = 0.1  # the margin that a stabiliser's crop has; a larger shift is another size of image
AXIS_NAMES = {ALONG_X: "across", ALONG_Y: "down"}


@dataclass(frozen=True)
class Suspicions:
    """Which of a camera's `Signs` are worth a trial."""

    readout: bool = False
    shake: bool = False
    centres: bool = False


@dataclass(frozen=True)
class Choice:
    """For one camera."""

    axis: int = GLOBAL
    is_stabilised: bool = False
    drops_zoom: bool = False  # which had only stood in for the other two


def with_moving_centres(intrinsics: Intrinsics, cameras: list[int]) -> Intrinsics:
    sigma = intrinsics.offset_sigma.copy()
    sigma[np.ix_(cameras, [CX, CY])] = CENTRE_SIGMA * intrinsics.size[cameras].max(axis=1, keepdims=True)
    return replace(intrinsics, offset_sigma=sigma)


def without_zoom(intrinsics: Intrinsics, cameras: list[int]) -> Intrinsics:
    sigma, offsets = intrinsics.offset_sigma.copy(), intrinsics.offsets.copy()
    views = np.flatnonzero(np.isin(intrinsics.of_view, cameras))
    sigma[np.ix_(cameras, [FOCAL, K1])] = 0
    offsets[np.ix_(views, np.array([FOCAL, K1]))] = 0
    return replace(intrinsics, offset_sigma=sigma, offsets=offsets)


def _with_any_lens(intrinsics: Intrinsics, idx: int) -> Intrinsics:
    """With a zoom and all terms free, even where the user holds them."""
    prior_sigma, prior_mean = intrinsics.prior_sigma.copy(), intrinsics.prior_mean.copy()
    prior_sigma[idx] = prior_sigmas(intrinsics.size)[idx]
    prior_mean[idx] = intrinsics.terms[idx]
    offset_sigma = intrinsics.offset_sigma.copy()
    offset_sigma[idx, FOCAL] = TERMS[FOCAL].zoom_sigma
    return replace(intrinsics, prior_sigma=prior_sigma, prior_mean=prior_mean, offset_sigma=offset_sigma)


def _trial_views(model: Model, views: np.ndarray) -> np.ndarray:
    """The view with the most observations, and those that share the most tracks with the ones chosen so far."""
    rays = model.problem.observations
    if len(views) <= TRIAL_VIEWS:
        return views
    chosen = views[[np.diff(rays.by_view[0])[views].argmax()]]
    while len(chosen) < TRIAL_VIEWS:
        is_seen = np.zeros(rays.num_tracks, bool)
        is_seen[rays.track[np.isin(rays.view, chosen)]] = True
        others = np.setdiff1d(views, chosen)
        nearest = others[np.argsort(-rays.per_view(is_seen[rays.track])[others], kind="stable")]
        chosen = np.append(chosen, nearest[: min(2 * len(chosen), TRIAL_VIEWS - len(chosen))])
    return np.sort(chosen)


class Trial:
    """Rival models of one camera, each adjusted on the same few views."""

    def __init__(self, model: Model, idx: int, views: np.ndarray) -> None:
        views = _trial_views(model, views)
        self.idx = idx
        self.name = model.calibration.name_of(idx)
        self.sample = Sample.of(model, views, TRIAL_TRACKS)
        intrinsics = replace(model.intrinsics.of_views(views), rig_layout=None)
        self.start = Estimate(model.poses.cam_from_world[views], model.structure.points[self.sample.tracks], intrinsics)

    @cached_property
    def plain(self) -> Estimate:
        return self.sample.adjust(self.start, self.start.intrinsics)

    @cached_property
    def best_lens(self) -> Estimate:
        return self.sample.adjust(self.plain, _with_any_lens(self.plain.intrinsics, self.idx))

    def _better(self, one: Estimate, other: Estimate) -> Estimate:
        return min(one, other, key=self.sample.variance)

    def _best_rolling(self, start: Estimate, shake_sigma: float = FIRST_SHAKE_SIGMA) -> RollingEstimate:
        """Along the better axis, since an image may have been turned upright."""
        is_tested = np.arange(len(start.intrinsics.kind)) == self.idx
        axes = (np.where(is_tested, axis, GLOBAL) for axis in (ALONG_Y, ALONG_X))
        return min((self.sample.adjust_rolling(start, axis, shake_sigma) for axis in axes), key=self.sample.variance)

    def _readout_gain(self, start: Estimate) -> float:
        gain = self.sample.gain(start, self._best_rolling(start, NO_SHAKE_SIGMA))
        log.info(
            "%s: a readout time alone gains %.1f%% of the cost and needs %.0f%%.",
            self.name,
            100 * gain,
            100 * SMALL_GAIN,
        )
        return gain

    def _is_all_shake(self, rolling: RollingEstimate, gain: float) -> bool:
        left = self.sample.gain(
            rolling, self.sample.adjust(rolling, with_moving_centres(rolling.intrinsics, [self.idx]))
        )
        log.info(
            "%s: shake leaves %.1f%% to other unknowns, and may leave %.1f%%.",
            self.name,
            100 * left,
            100 * MAX_LEFT * gain,
        )
        return left < MAX_LEFT * gain and self._beats_mixed_sizes(rolling)

    def _beats_mixed_sizes(self, rolling: RollingEstimate) -> bool:
        """Images that were resized or cropped one by one have as many unknowns as shake, and can pass for it."""
        mixed = self.sample.adjust(self.best_lens, with_moving_centres(self.best_lens.intrinsics, [self.idx]))
        gain = self.sample.gain(mixed, rolling)
        log.info("%s: shake gains %.1f%% beyond a size and a crop per image.", self.name, 100 * gain)
        return gain > 0

    def with_rolling_shutter(self, start: Estimate, may_be_all_shake: bool) -> Estimate:
        """`start` itself unless the evidence asks for a rolling shutter."""
        readout_gain = self._readout_gain(start)
        if readout_gain < SMALL_GAIN and not may_be_all_shake:
            return start
        rolling = self.sample.adjust_again(self._best_rolling(start))
        gain = self.sample.gain(self._better(start, self.best_lens), rolling)
        follows_velocity = readout_gain > max(SMALL_GAIN, MIN_READOUT_SHARE * self.sample.gain(start, rolling))
        needed = 0.0 if follows_velocity else LARGE_GAIN
        is_rolling = gain > needed and (follows_velocity or self._is_all_shake(rolling, gain))
        log.info(
            "%s: %s. Reading %s the image, with shake, gains %.1f%% of the cost beyond any lens and needs %.0f%%.",
            self.name,
            "rolling shutter" if is_rolling else "no rolling shutter",
            AXIS_NAMES[rolling.shutters.axis[self.idx]],
            100 * gain,
            100 * needed,
        )
        return rolling if is_rolling else start

    def _is_stabilised(self, start: Estimate, moving: Estimate) -> tuple[bool, str]:
        """With the reason, for the log. The costlier tests come last."""
        sample = self.sample
        gain = sample.gain(start, moving)
        if gain < SMALL_GAIN:
            return False, f"and needs {SMALL_GAIN:.0%}"
        shift_px = np.abs(moving.intrinsics.offsets[:, [CX, CY]]).max()
        if shift_px > MAX_CENTRE_SHIFT * moving.intrinsics.size[self.idx].max():
            return False, f"but moves by {shift_px:.0f} px, which no stabiliser does"
        beyond_lens = sample.gain(self._better(start, self.best_lens), moving)
        if not 0 < beyond_lens < LARGE_GAIN or isinstance(start, RollingEstimate):
            return beyond_lens >= LARGE_GAIN, f"and {beyond_lens:.1%} beyond any lens, where {LARGE_GAIN:.0%} is enough"
        left = sample.gain(moving, self._best_rolling(moving))
        return left < MAX_LEFT * gain, f"and leaves {left:.1%} to other unknowns, at most {MAX_LEFT * gain:.1%}"

    def with_stabilisation(self, start: Estimate) -> Estimate:
        """`start` itself unless the evidence asks for a principal point per view."""
        moving = self.sample.adjust(start, with_moving_centres(start.intrinsics, [self.idx]))
        is_stabilised, reason = self._is_stabilised(start, moving)
        log.info(
            "%s: %s. A principal point per image gains %.1f%% of the cost, %s.",
            self.name,
            "stabilised" if is_stabilised else "not stabilised",
            100 * self.sample.gain(start, moving),
            reason,
        )
        return moving if is_stabilised else start

    def drops_zoom(self, best: Estimate) -> bool:
        if not best.intrinsics.offset_sigma[self.idx, FOCAL]:
            return False
        gain = self.sample.gain(self.sample.adjust(best, without_zoom(best.intrinsics, [self.idx])), best)
        log.info("%s: its zoom now gains %.1f%% of the cost and needs %.0f%%.", self.name, 100 * gain, 100 * FINAL.zoom)
        return gain < FINAL.zoom

    def choose(self, suspicions: Suspicions) -> Choice:
        """Either effect passes for a part of the other, so each is tested on top of the other where that is found."""
        best = self.with_stabilisation(self.plain) if suspicions.centres else self.plain
        is_stabilised = best is not self.plain
        if suspicions.readout or suspicions.shake:
            best = self.with_rolling_shutter(best, may_be_all_shake=suspicions.shake)
        axis = int(best.shutters.axis[self.idx]) if isinstance(best, RollingEstimate) else GLOBAL
        if axis != GLOBAL and suspicions.centres and not is_stabilised:
            before, best = best, self.with_stabilisation(best)
            is_stabilised = best is not before
        return Choice(axis, is_stabilised, drops_zoom=best is not self.plain and self.drops_zoom(best))
