import copy

import numpy as np
import pytest
import torch

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.config import RECURRENT
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.recurrent.estimate import Estimate
from gasfm_cli.network.recurrent.loss import pass_loss
from gasfm_cli.network.recurrent.passes import apply_step, inputs_of
from gasfm_cli.network.recurrent.schedule import Pace, plan_passes
from gasfm_cli.network.weights import build_network
from gasfm_cli.training.replay import Episode, truth_of
from tests.network.networks import CPU
from tests.scenes import arc, cloud, observe

POSES, POINTS = arc(8, 40, radius=30.0), cloud(40)
RAYS = unproject(observe(POSES, POINTS, noise_px=0))


def true_estimate():
    estimate = Estimate.start(RAYS, plan_passes(RAYS, 0, Pace(8, 1, 1, 50)), RECURRENT)
    estimate.rotations[:], estimate.centres[:], estimate.points[:] = POSES.rotations, POSES.centres, POINTS
    return estimate


def test_untrained_network_moves_no_camera_so_no_solver_hides_in_the_passes():
    (predicted,) = TorchPredictor(build_network(RECURRENT), CPU).predict([RAYS])
    np.testing.assert_allclose(predicted.solution.cameras, np.tile(np.eye(3, 4), (8, 1, 1)), atol=1e-4)


def test_passes_do_not_depend_on_the_worlds_frame_or_scale():
    torch.manual_seed(0)
    network = build_network(RECURRENT)
    for head in (network.view_head, network.obs_head):
        torch.nn.init.normal_(head[-1].weight, std=0.05)
    first = true_estimate()
    first.points += np.random.default_rng(0).normal(size=POINTS.shape)
    turn = so3.exp(np.array([[0.3, -1.0, 2.0]]))[0]
    second = copy.deepcopy(first)
    second.rotations = first.rotations @ turn.T
    second.centres, second.points = 3 * first.centres @ turn.T + 5, 3 * first.points @ turn.T + 5
    for _ in range(2):
        apply_step([first, second], network(inputs_of([first, second], CPU)))
    assert so3.errors_deg(first.rotations, POSES.rotations).mean() > 0.2
    np.testing.assert_allclose(second.rotations, first.rotations @ turn.T, atol=1e-3)
    np.testing.assert_allclose(second.points, 3 * first.points @ turn.T + 5, atol=0.05)


def test_depth_reversal_keeps_the_images_of_a_long_lens_and_undoes_itself():
    estimate = true_estimate()
    estimate.reverse_depth()
    assert so3.errors_deg(estimate.rotations, POSES.rotations).mean() > 15
    assert estimate.error < 2e-3
    estimate.reverse_depth()
    assert so3.errors_deg(estimate.rotations, POSES.rotations).mean() < 0.01


@pytest.mark.parametrize("is_reversed", [False, True])
def test_loss_teaches_the_reversal_head_which_twin_it_has(is_reversed):
    estimate = true_estimate()
    if is_reversed:
        estimate.reverse_depth()
    ranges = np.linalg.norm(POINTS[RAYS.track] - POSES.centres[RAYS.view], axis=1)
    truth = truth_of([Episode(estimate, POSES, ranges)], np.random.default_rng(0), CPU)
    inputs = inputs_of([estimate], CPU)
    step = build_network(RECURRENT)(inputs)
    loss = pass_loss(step, inputs, truth).mean()
    assert (torch.autograd.grad(loss, step.reversal_logits)[0].mean() < 0) == is_reversed
    assert (loss > 1.5) == is_reversed
