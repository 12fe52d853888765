"""The recurrent network on a user's scene: inference, and fine-tuning."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Sequence

import numpy as np
import torch

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate_dlt
from gasfm_cli.network.features import MIN_RAY_Z
from gasfm_cli.network.heads import Prediction
from gasfm_cli.network.losses import reprojection_loss
from gasfm_cli.network.predictor import OnStep, Outputs
from gasfm_cli.network.recurrent.estimate import Estimate
from gasfm_cli.network.recurrent.inputs import Current, rotate
from gasfm_cli.network.recurrent.model import RecurrentSfm, Step
from gasfm_cli.network.recurrent.passes import apply_step, inputs_of, run_passes
from gasfm_cli.network.recurrent.schedule import Pace, plan_passes, sample_tracks

log = logging.getLogger(__name__)

OBS_PER_VIEW = 32
NUM_STARTS = 8
PACE = Pace(first_views=3, first_passes=20, passes_per_group=8, last_passes=20)


def best_estimate(network: RecurrentSfm, rays: Rays, seed: int, device: torch.device) -> Estimate:
    """Of several starts from different views, the one that fits a sample of the tracks best."""
    rng = np.random.default_rng(seed)
    sample = rays.compact(sample_tracks(rays, OBS_PER_VIEW, rng), np.arange(rays.num_views))
    first_views = rng.permutation(np.unique(sample.view))[:NUM_STARTS].tolist()
    estimates = [Estimate.start(sample, plan_passes(sample, view, PACE), network.config) for view in first_views]
    run_passes(network, estimates, device)
    estimates.sort(key=lambda estimate: estimate.error)
    log.info(
        "The network read %d of %d observations in %d passes. Its starts end with mean errors of %s px.",
        sample.num_obs,
        rays.num_obs,
        estimates[0].passes,
        ", ".join(f"{estimate.error * np.median(rays.focal_px):.1f}" for estimate in estimates),
    )
    return estimates[0]


def predict(network: RecurrentSfm, scenes: Sequence[Rays], seed: int, device: torch.device) -> Outputs:
    """The network has points only for its sample of the tracks, so all are triangulated."""
    cameras = [np.nan_to_num(best_estimate(network, rays, seed, device).cameras) for rays in scenes]
    points = np.concatenate([triangulate_dlt(rays, own) for rays, own in zip(scenes, cameras, strict=True)])
    with np.errstate(all="ignore"):
        return Outputs(np.concatenate(cameras), points[:, :3] / points[:, 3:])


def _paper_loss(step: Step, current: Current) -> torch.Tensor:
    cameras = torch.cat([step.rotations, -rotate(step.rotations, step.centres)[..., None]], -1)
    observed = current.rays[:, :2] / current.rays[:, 2:].clamp(min=MIN_RAY_Z)
    return reprojection_loss(Prediction(cameras, step.points), current.graph, observed).mean()


def fine_tuned(
    network: RecurrentSfm,
    scenes: Sequence[Rays],
    steps: int,
    rate_at: Callable[[int], float],
    on_step: OnStep,
    seed: int,
    device: torch.device,
) -> RecurrentSfm:
    """Each step is one more pass from the best estimates, with Adam on the paper's loss.

    The result is the tuned copy, unless the given network fits the scenes better.
    """
    estimates = [best_estimate(network, rays, seed, device) for rays in scenes]
    error_before = sum(estimate.error for estimate in estimates)
    tuned = copy.deepcopy(network).train()
    optimizer = torch.optim.Adam(tuned.parameters(), fused=True)
    for number in range(steps):
        inputs = inputs_of(estimates, device)
        step = tuned(inputs)
        loss = _paper_loss(step, inputs.current)
        if not loss.isfinite():
            raise ReconstructionError(f"the loss on this scene was not finite after {number} steps. Use fewer")
        optimizer.param_groups[0]["lr"] = rate_at(number)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        apply_step(estimates, step)
        on_step(loss.item())
    if sum(best_estimate(tuned.eval(), rays, seed, device).error for rays in scenes) < error_before:
        return tuned
    log.info("Fine-tuning did not lower the error, so the weights stay as they were.")
    return network
