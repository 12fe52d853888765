"""What a stage gets besides the model, and how a stage is timed and logged."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Poses
from gasfm_cli.scene.pyramid import Pyramids
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Options

log = logging.getLogger(__name__)

# A view's photo by its name, grey and a few hundred pixels wide; None if it cannot be read.
Thumbnails = Callable[[str], np.ndarray | None]


@dataclass(frozen=True)
class Context:
    predictor: Predictor  # for windows
    options: Options = field(default_factory=Options)
    stages: Stages = field(default_factory=Stages)
    thumbnails: Thumbnails | None = None  # if the photos are at hand
    pyramids: Pyramids | None = None  # only if the keypoints are gasfm's own, which it may move
    pose_whole_scene: Callable[[Rays], Poses] | None = None  # a network for whole scenes, which gives the first start

    @property
    def max_error_px(self) -> float:
        return self.options.inlier_limit_px

    @property
    def seed(self) -> int:
        return self.options.seed


Stage = Callable[[Model, Context], Model]


def stage(name: str) -> Callable[[Stage], Stage]:
    """Times a stage under its name in the report's `seconds`, and logs the model if the stage changed it."""

    def decorate(function: Stage) -> Stage:
        @wraps(function)
        def timed(model: Model, context: Context) -> Model:
            with context.stages(name):
                result = function(model, context)
            if result.poses is not model.poses and result.colmap is None:
                log.info("After %s, %s.", name, result.summary())
            return result

        return timed

    return decorate
