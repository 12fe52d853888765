"""Intrinsics as unknowns, and observations that follow them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gasfm_cli.geometry.camera.projection import PINHOLE, to_rays
from gasfm_cli.geometry.camera.terms import ASPECT, CX, CY, FOCAL, NUM_VIEW_TERMS, TERMS
from gasfm_cli.geometry.rays import Rays


@dataclass(frozen=True, eq=False)
class RigLayout:
    """How the views sit on rigs: cam_from_world = sensor_from_rig[sensor] rig_from_world[frame]."""

    frame: np.ndarray  # (num_views,) index
    sensor: np.ndarray  # (num_views,) index
    sensor_from_rig: np.ndarray  # (num_sensors, 3, 4)
    is_free: np.ndarray  # (num_sensors,) bool

    @property
    def adjoint(self) -> np.ndarray:
        """(num_views, 6, 6) from the step of a frame to that of its view."""
        rotation, shift = self.sensor_from_rig[:, :, :3], self.sensor_from_rig[:, :, 3]
        lever = np.cross(np.eye(3), shift[:, None]) @ rotation
        return np.block([[rotation, 0 * rotation], [lever, rotation]])[self.sensor]

    def __getitem__(self, views: np.ndarray) -> RigLayout:
        return replace(self, frame=self.frame[views], sensor=self.sensor[views])


@dataclass(frozen=True, eq=False)
class Intrinsics:
    """A view's terms (`terms.py`) are those of its camera plus its own offsets. A sigma of 0 fixes a term."""

    of_view: np.ndarray  # (num_views,) index of the camera
    kind: np.ndarray  # (num_cameras,) PINHOLE, FISHEYE or SPHERE
    size: np.ndarray  # (num_cameras, 2) width and height
    terms: np.ndarray  # (num_cameras, NUM_TERMS)
    prior_mean: np.ndarray  # (num_cameras, NUM_TERMS) the prior's mean
    prior_sigma: np.ndarray  # (num_cameras, NUM_TERMS) and its standard deviation
    offsets: np.ndarray  # (num_views, NUM_VIEW_TERMS) as for a zoom
    offset_sigma: np.ndarray  # (num_cameras, NUM_VIEW_TERMS) around 0
    rig_layout: RigLayout | None = None  # once the views are tied to their rigs
    fixed_views: np.ndarray | None = None  # (num_views,) bool: those of a finished model, whose poses and offsets stay

    @property
    def any_free(self) -> bool:
        return bool(self.prior_sigma.any() or self.offset_sigma.any())

    @property
    def view_terms(self) -> np.ndarray:  # (num_views, NUM_TERMS)
        terms = self.terms[self.of_view]
        terms[:, :NUM_VIEW_TERMS] += self.offsets
        return terms

    @cached_property
    def table(self) -> np.ndarray:
        """`view_terms` with fx and fy in the places of their logarithms, for the kernels."""
        table = self.view_terms
        table[:, ASPECT] += table[:, FOCAL]
        table[:, [FOCAL, ASPECT]] = np.exp(table[:, [FOCAL, ASPECT]].clip(-30, 30))
        return table

    @property
    def focal_px(self) -> np.ndarray:  # (num_views,)
        return (self.table[:, FOCAL] + self.table[:, ASPECT]) / 2

    @property
    def has_centre_outside(self) -> np.ndarray:
        """(num_views,) whether the principal point lies outside the image."""
        return np.abs(self.table[:, [CX, CY]] / self.size[self.of_view] - 0.5).max(axis=1) > 0.5

    def with_centres_held(self) -> Intrinsics:
        """With the free principal points fixed at their priors' means."""
        is_held = (self.prior_sigma > 0) & np.isin(np.arange(self.terms.shape[1]), (CX, CY))
        terms = np.where(is_held, self.prior_mean, self.terms)
        return replace(self, terms=terms, prior_sigma=np.where(is_held, 0.0, self.prior_sigma))

    def of_views(self, views: np.ndarray) -> Intrinsics:
        """For these views alone, which may repeat. The cameras keep their indices."""
        rig_layout = None if self.rig_layout is None else self.rig_layout[views]
        fixed_views = None if self.fixed_views is None else self.fixed_views[views]
        of_view, offsets = self.of_view[views], self.offsets[views]
        return replace(self, of_view=of_view, offsets=offsets, rig_layout=rig_layout, fixed_views=fixed_views)

    def fixed(self) -> Intrinsics:
        return replace(self, prior_sigma=np.zeros_like(self.prior_sigma), offset_sigma=np.zeros_like(self.offset_sigma))

    def moved(self, term_step: np.ndarray, offset_step: np.ndarray) -> Intrinsics:
        """After a step of the free `terms` and `offsets`.

        To first order it is added. It follows the curve on which a longer focal length keeps the distortion in pixels.
        """
        is_free = self.prior_sigma > 0
        terms = self.terms + is_free * term_step
        focal_step = terms[:, FOCAL] - self.terms[:, FOCAL]
        for term, power in ((term, row.focal_power) for term, row in TERMS.items() if row.focal_power):
            straight = terms[:, term] - power * focal_step * self.terms[:, term]
            curved = straight * np.exp(power * focal_step.clip(-1, 1))
            terms[:, term] = np.where(is_free[:, term] & (self.kind == PINHOLE), curved, terms[:, term])
        return replace(self, terms=terms, offsets=self.offsets + (self.offset_sigma > 0)[self.of_view] * offset_step)

    def unproject(self, view: np.ndarray, xy: np.ndarray) -> np.ndarray:
        return to_rays(self.kind[self.of_view], self.table, view, xy)


@dataclass(frozen=True, eq=False)
class Observations(Rays):
    """Rays with the pixels and the intrinsics that they come from. `select` and `compact` give plain rays."""

    xy: np.ndarray  # (num_obs, 2)
    intrinsics: Intrinsics

    @classmethod
    def of(
        cls, view: np.ndarray, track: np.ndarray, xy: np.ndarray, num_tracks: int, intrinsics: Intrinsics
    ) -> Observations:
        return cls(view, track, intrinsics.unproject(view, xy), intrinsics.focal_px, num_tracks, xy, intrinsics)

    def with_intrinsics(self, intrinsics: Intrinsics) -> Observations:
        """The same pixels, seen through other intrinsics."""
        if np.array_equal(intrinsics.table, self.intrinsics.table) and np.array_equal(
            intrinsics.kind, self.intrinsics.kind
        ):
            result = replace(self, intrinsics=intrinsics)
        else:
            result = Observations.of(self.view, self.track, self.xy, self.num_tracks, intrinsics)
        vars(result).update({name: vars(self)[name] for name in ("track_start", "by_view") if name in vars(self)})
        return result

    def subset(self, obs: np.ndarray, views: np.ndarray | None = None) -> Observations:
        """As `compact`, with the pixels; of all views by default."""
        views = np.arange(self.num_views) if views is None else views
        rays, xy = self.compact(obs, views), self.xy.take(obs, axis=0)
        return Observations(
            rays.view, rays.track, rays.rays, rays.focal_px, rays.num_tracks, xy, self.intrinsics.of_views(views)
        )
