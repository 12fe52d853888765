"""Run a network on scenes, with torch."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.batch import as_tensor, make_batch
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import Features, features_of, image_plane
from gasfm_cli.network.losses import ranking_errors, reprojection_loss
from gasfm_cli.network.predictor import OnStep, Outputs, Predictor
from gasfm_cli.network.recurrent import solve as recurrent
from gasfm_cli.network.recurrent.model import RecurrentSfm
from gasfm_cli.network.weights import Network, with_heads_of


class TorchPredictor(Predictor):
    def __init__(self, network: Network, device: torch.device, seed: int = 0) -> None:
        self.network = network.to(device)
        self.device = device
        self.seed = seed  # of a recurrent network's sample of tracks, and of its starts
        self.config = network.config

    @torch.inference_mode()
    def forward(self, scenes: Sequence[Features]) -> Outputs:
        if isinstance(self.network, RecurrentSfm):
            return recurrent.predict(self.network, [scene.rays for scene in scenes], self.seed, self.device)
        prediction = self.network(make_batch(scenes, self.device))
        return Outputs._make(None if tensor is None else tensor.cpu().numpy() for tensor in prediction)

    def optimized(
        self, scenes: Sequence[Rays], steps: int, rate_at: Callable[[int], float], on_step: OnStep
    ) -> TorchPredictor:
        """A copy of the network, fine-tuned on `scenes` with Adam and the paper's loss. The best step is kept.

        The copy has no optional heads, since that loss does not train them.
        """
        if isinstance(self.network, RecurrentSfm):
            tuned = recurrent.fine_tuned(self.network, scenes, steps, rate_at, on_step, self.seed, self.device)
            return TorchPredictor(tuned, self.device, self.seed)
        with torch.random.fork_rng(devices=[]):
            network = with_heads_of(self.network, NetworkConfig()).to(self.device).train()
        batch = make_batch([features_of(rays, self.config) for rays in scenes], self.device)
        observed = as_tensor([image_plane(rays.rays) for rays in scenes], self.device)
        optimizer = torch.optim.Adam(network.parameters(), fused=True)
        best = copy.deepcopy(network)
        best_score = np.inf
        for step in range(steps + 1):
            prediction = network(batch)
            loss = reprojection_loss(prediction, batch.graph, observed).mean()
            if not loss.isfinite():
                raise ReconstructionError(f"the loss on this scene was not finite after {step} steps. Use fewer")
            score = ranking_errors(prediction, batch.graph, observed).mean().item()
            if score < best_score:
                best_score = score
                torch._foreach_copy_([p.data for p in best.parameters()], [p.data for p in network.parameters()])
            if step < steps:
                optimizer.param_groups[0]["lr"] = rate_at(step)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                on_step(loss.item())
        return TorchPredictor(best.eval(), self.device)
