"""The settings of a training run: presets, and a TOML file for the rest."""

from __future__ import annotations

import math
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.text import read_text
from gasfm_cli.network.config import COMPACT, RECURRENT, NetworkConfig
from gasfm_cli.settings import updated


@dataclass(frozen=True)
class TrainConfig:
    """The defaults are the paper's protocol."""

    network: NetworkConfig = field(default_factory=NetworkConfig)
    steps: int = 480_000  # the paper's 40,000 epochs, at 12 scenes an epoch
    batch_size: int = 1  # samples per step, over all processes
    seed: int = 0
    loss: Literal["reprojection", "supervised"] = "reprojection"
    normalize_gradients: bool = True  # of the reprojection loss
    optimizer: Literal["adam", "muon"] = "adam"
    learning_rate: float = 1e-4
    weight_decay: float = 0.0
    warmup_steps: int = 2_500
    schedule: Literal["exponential", "linear", "halved", "constant"] = "exponential"  # see `rate_at`
    decay_steps: int = 250_000  # exponential: tenfold in this many; halved: once, after this many
    average_steps: int = 0  # if above 0, validate and save a running mean of the weights over about this many steps
    sampling: Literal["runs", "windows", "replay"] = "runs"  # consecutive views, as `reconstruct` cuts, or replay.py
    min_views: int = 10  # of a run, or of a scene in the replay buffer
    max_views: int = 20
    curriculum_steps: int = 0  # replay: over this many, the largest scenes grow to `max_views`
    max_tracks: int = 0  # of a run; 0 keeps all
    normalization: Literal["scene", "sample"] = "scene"  # projective: over what a view's points are standardised
    hard_kinds: bool = True  # whether scenes generated on the fly include the hardest kinds
    raw_share: float = 0.0  # of those scenes, that get the flaws of raw data
    roll_deg: float = 15.0  # augmentation: about the optical axis
    tilt_deg: float = 20.0  # and about an axis at right angles to it
    outlier_rate: float = 0.0  # the share of observations replaced
    outlier_chance: float = 1.0  # the share of samples that get outliers
    validation_share: float = 0.15  # of the scenes, where the data has no split of its own
    validation_samples: int = 32
    validate_every: int = 3_000
    checkpoint_every: int = 500
    precision: Literal["auto", "float32", "bfloat16"] = "auto"

    def __post_init__(self) -> None:
        for name in (
            "steps",
            "batch_size",
            "learning_rate",
            "decay_steps",
            "validation_samples",
            "validate_every",
            "checkpoint_every",
        ):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"'{name}' must be above 0")
        for name in (
            "seed",
            "weight_decay",
            "warmup_steps",
            "average_steps",
            "curriculum_steps",
            "max_tracks",
            "roll_deg",
            "tilt_deg",
        ):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"'{name}' must not be negative")
        for name in ("outlier_rate", "outlier_chance", "validation_share", "raw_share"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"'{name}' must be between 0 and 1")
        if not 2 <= self.min_views <= self.max_views:
            raise ValueError("'min_views' must be 2 or more, and at most 'max_views'")
        if self.network.projective and self.loss == "supervised":
            raise ValueError("the supervised loss needs poses, which a projective network does not predict")
        if self.raw_share and (self.loss != "supervised" or self.outlier_rate or self.roll_deg or self.tilt_deg):
            raise ValueError("'raw_share' needs the supervised loss, and no augmentation")
        if self.network.has_optional_heads and not self.raw_share:
            raise ValueError("the optional heads learn from raw scenes, so 'raw_share' must be above 0")
        if self.network.recurrent != (self.sampling == "replay"):
            raise ValueError("a recurrent network needs the sampling 'replay', which suits no other network")
        if self.network.recurrent and (self.loss != "supervised" or self.raw_share or self.outlier_rate):
            raise ValueError("a recurrent network needs the supervised loss, and no 'raw_share' or 'outlier_rate'")

    @property
    def error_name(self) -> str:
        """What validation measures."""
        return "rotation_error_deg" if self.loss == "supervised" else "reprojection_error_px"

    def rate_at(self, step: int) -> float:
        """The learning rate of step 0, 1, ..."""
        if step < self.warmup_steps:
            return self.learning_rate * (step + 1) / self.warmup_steps
        if self.schedule == "constant":
            return self.learning_rate
        if self.schedule == "halved":
            return self.learning_rate if step < self.decay_steps else self.learning_rate / 2
        if self.schedule == "linear":  # flat, then to zero over the last 60%
            return self.learning_rate * min(1.0, (1 - step / self.steps) / 0.6)
        return self.learning_rate * 0.1 ** ((step - self.warmup_steps) / self.decay_steps)


_SHIPPED = TrainConfig(
    network=COMPACT,
    steps=8_000,
    batch_size=64,
    loss="supervised",
    optimizer="muon",
    learning_rate=3e-3,
    weight_decay=0.02,
    warmup_steps=200,
    schedule="linear",
    sampling="windows",
    roll_deg=0.0,
    tilt_deg=0.0,
    outlier_rate=0.2,
    outlier_chance=0.15,
    validation_samples=512,
    validate_every=1_000,
)
_COMPACT = TrainConfig(
    network=COMPACT,
    steps=5_000,
    batch_size=2,
    optimizer="muon",
    learning_rate=1e-3,
    warmup_steps=30,
    decay_steps=5_000,
    max_tracks=300,
    validate_every=100,
    checkpoint_every=100,
)
PRESETS = {
    "compact": _COMPACT,  # the paper's loss and sampling on the shipped network, at a pace that suits a CPU
    "paper": TrainConfig(),
    "shipped": _SHIPPED,
    "shipped-raw": replace(
        _SHIPPED,
        network=replace(COMPACT, off_axis=True, focal_head=True, outlier_head=True, twin_head=True),
        raw_share=0.8,
        outlier_rate=0.0,
    ),
    "shipped-whole-scenes": TrainConfig(
        network=RECURRENT,
        steps=88_000,
        batch_size=16,
        loss="supervised",
        optimizer="muon",
        learning_rate=4e-3,
        weight_decay=0.02,
        warmup_steps=50,
        schedule="linear",
        average_steps=2_000,
        sampling="replay",
        min_views=10,
        max_views=150,
        curriculum_steps=60_000,
        roll_deg=0.0,
        tilt_deg=0.0,
        validation_samples=64,
        validate_every=2_000,
        checkpoint_every=250,
    ),
    "shipped-projective": replace(
        _COMPACT,
        network=replace(COMPACT, aligned=False, projective=True),
        batch_size=6,
        learning_rate=2e-3,
        warmup_steps=100,
        schedule="linear",
        max_tracks=80,
        normalization="sample",
        hard_kinds=False,
        validation_samples=128,
        validate_every=500,
    ),
}
_PAPER_DPESFM = TrainConfig(
    steps=90_000,  # 30,000 epochs, at 3 batches an epoch
    batch_size=4,
    learning_rate=1e-3,
    warmup_steps=0,
    schedule="halved",
    decay_steps=60_000,
    max_views=40,
    validate_every=750,  # 250 epochs
)


def preset_for(name: str, architecture: str | None) -> TrainConfig:
    """The authors train their baseline by a protocol of its own. Our presets serve both architectures alike."""
    return _PAPER_DPESFM if (name, architecture) == ("paper", "dpesfm") else PRESETS[name]


def with_network(config: TrainConfig, architecture: str | None, projective: bool) -> TrainConfig:
    """The same protocol for DPESFM at its published size, or for the projective head."""
    network = config.network
    if architecture == "dpesfm":
        network = replace(network, architecture="dpesfm", num_layers=3, obs_width=256)
    if projective:
        return replace(config, network=replace(network, projective=True, aligned=False), loss="reprojection")
    return replace(config, network=network)


def read_config(base: TrainConfig, path: Path) -> TrainConfig:
    try:
        return updated(base, tomllib.loads(read_text(path)))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from error
