"""Optimise the network on one scene: fine-tuning, and single-scene recovery."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.config import COMPACT, NetworkConfig
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.reconstruction.options import Options
from gasfm_cli.reconstruction.stages import Stages

FINE_TUNE_RATE = 1e-4  # the paper's


@dataclass(frozen=True)
class Recipe:
    """Of single-scene recovery. A budget of fewer steps runs through the same schedule faster."""

    network: NetworkConfig
    steps: int
    learning_rate: float

    def rate_at(self, progress: float) -> float:
        """The paper's schedule: of its 100,000 steps, 2,500 warm up, and every 35,000 bring a tenfold decay."""
        return self.learning_rate * min(progress / 0.025, 0.1 ** ((progress - 0.025) / 0.35))


SINGLE_SCENE = {
    "single-scene": Recipe(NetworkConfig(num_layers=9), 100_000, 1e-4),  # the paper's settings
    "single-scene-compact": Recipe(COMPACT, 300, 1e-3),
}


def tuned(predictor: Predictor, scenes: Sequence[Rays], options: Options, stages: Stages) -> Predictor:
    """After the optimisation on this scene that the options ask for, if any."""
    recipe = SINGLE_SCENE.get(options.strategy)
    steps = options.fine_tune or (recipe.steps if recipe else 0)
    if not steps or not scenes:
        return predictor
    with stages("optimise network", steps):
        return predictor.optimized(
            scenes,
            steps,
            lambda step: recipe.rate_at((step + 1) / min(steps, recipe.steps)) if recipe else FINE_TUNE_RATE,
            lambda _: stages.advance(),
        )
