"""Optimise the network on one scene: fine-tuning, and single-scene recovery."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.config import COMPACT, NetworkConfig
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.sfm.options import Options


@dataclass(frozen=True)
class FineTuning:
    """A constant rate, after a linear warm-up."""

    learning_rate: float
    warmup_steps: int

    def rate_at(self, step: int) -> float:
        """The learning rate of step 0, 1, ..."""
        return self.learning_rate * min((step + 1) / max(self.warmup_steps, 1), 1.0)


FINE_TUNING = {  # the authors' settings, by architecture
    "gasfm": FineTuning(learning_rate=1e-4, warmup_steps=50),
    "dpesfm": FineTuning(learning_rate=1e-3, warmup_steps=0),
}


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

    def rate_at(step: int) -> float:
        if recipe is None:
            return FINE_TUNING[predictor.config.architecture].rate_at(step)
        return recipe.rate_at((step + 1) / min(steps, recipe.steps))

    with stages("optimise network", steps):
        return predictor.optimized(scenes, steps, rate_at, lambda _: stages.advance())
