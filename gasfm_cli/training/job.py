"""`train`: resolve the configuration, read the data, and run the loop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.atomic import cannot_write
from gasfm_cli.network.weights import Network, build_network, load_weights, with_heads_of
from gasfm_cli.training.config import PRESETS, TrainConfig, preset_for, read_config, with_network
from gasfm_cli.training.dataset import Dataset
from gasfm_cli.training.distributed import pick_training_device, process_group
from gasfm_cli.training.loop import OnStep, run_training
from gasfm_cli.training.state import RunState, read_state


@dataclass(frozen=True)
class TrainJob:
    out: Path
    data: Path | None = None  # None: generated scenes
    preset: str | None = None
    config: Path | None = None
    steps: int | None = None
    seed: int | None = None
    weights: Path | None = None
    architecture: str | None = None
    projective: bool = False
    resume: bool = False
    device: str = "auto"


@dataclass(frozen=True)
class TrainResult:
    steps: int
    error_name: str  # what validation measures
    first_error: float
    best_error: float
    skipped_steps: int  # whose loss was not finite


def _configure(job: TrainJob, config: TrainConfig, projective: bool) -> TrainConfig:
    """Flags override the TOML file, which overrides the preset."""
    if job.architecture not in (None, "gasfm", "dpesfm"):
        raise InputError(f"Unknown architecture '{job.architecture}'. Use gasfm or dpesfm.")
    architecture = job.architecture if job.architecture != config.network.architecture else None
    try:
        config = with_network(config, architecture, projective)
        config = config if job.config is None else read_config(config, job.config)
        return replace(
            config,
            steps=config.steps if job.steps is None else job.steps,
            seed=config.seed if job.seed is None else job.seed,
        )
    except ValueError as error:
        raise InputError(f"{error}.") from error


def _has_settings_of(job: TrainJob, stored: TrainConfig) -> bool:
    """Whether the job asks for the settings of a stored run. That run keeps the defaults of its own release."""
    bases = [stored]
    if job.preset is not None:  # in the first release, each preset had one protocol for both architectures
        bases = [preset_for(job.preset, stored.network.architecture), PRESETS[job.preset]]
    for base in bases:
        base = replace(base, normalization=stored.normalization)
        asked = _configure(job, base, job.projective or stored.network.projective)
        if replace(asked, steps=stored.steps, network=stored.network) == stored:
            return True
    return False


def _resume_run(job: TrainJob, state: RunState, dataset: Dataset) -> tuple[Network, RunState]:
    if not _has_settings_of(job, state.config):
        raise InputError(f"{job.out}: was started with other settings. With --resume, only --steps can change.")
    if dataset.digest != state.data_digest:
        raise InputError(
            f"{job.out}: was started on other scenes. Pass the same --data, or start a new run with --weights."
        )
    config = replace(state.config, steps=job.steps or state.config.steps)
    return load_weights(job.out / "last.safetensors"), replace(state, config=config)


def _start_run(job: TrainJob, dataset: Dataset) -> tuple[Network, RunState]:
    preset = job.preset or "compact"
    if job.weights is None:
        config = _configure(job, preset_for(preset, job.architecture), job.projective or dataset.is_uncalibrated)
        torch.manual_seed(config.seed)
        return build_network(config.network), RunState(config, dataset.digest)
    network = load_weights(job.weights)
    base = preset_for(preset, network.config.architecture)
    try:  # the weights get the preset's heads: one that is not trained would no longer fit the rest
        loss = "reprojection" if network.config.projective else base.loss
        base = replace(base, network=network.config.with_heads_of(base.network), loss=loss)
    except ValueError as error:
        raise InputError(f"{job.weights}: {error}. Choose another preset.") from error
    config = _configure(job, base, job.projective)
    if config.network != network.config.with_heads_of(config.network):
        raise InputError(
            f"{job.weights}: holds another network than the settings ask for. Drop the network settings or --weights."
        )
    torch.manual_seed(config.seed)
    return with_heads_of(network, config.network), RunState(config, dataset.digest)


def _describe_run(
    network: Network, config: TrainConfig, dataset: Dataset, training: int, held_out: int
) -> Iterator[str]:
    kind = f"{'projective' if config.network.projective else 'Euclidean'} {config.network.architecture.upper()}"
    data = f"{training} scenes, validated on {held_out or 'the same'}" if training else "generated scenes"
    size = sum(parameter.numel() for parameter in network.parameters())
    yield f"Training a {kind} of {size:,} parameters with the {config.loss} loss on {data}."
    guessed = sum(not all(camera.known for camera in tracks.cameras) for _, tracks in dataset.scenes)
    if guessed and not config.network.projective:
        yield f"{guessed} scenes have a guessed focal length, which training keeps. Reconstruct them to refine it."


def run_job(
    job: TrainJob, on_step: OnStep = lambda *_: None, on_message: Callable[[str], None] = lambda _: None
) -> TrainResult:
    if job.preset is not None and job.preset not in PRESETS:
        raise InputError(f"Unknown preset '{job.preset}'. Use one of {', '.join(PRESETS)}.")
    if not job.resume and any((job.out / f"{name}.safetensors").exists() for name in ("last", "best")):
        raise InputError(f"{job.out}: already holds a run. Add --resume, or choose another --out.")
    device = pick_training_device(job.device)
    earlier = read_state(job.out / "last.safetensors") if job.resume else None
    asked = _configure(job, PRESETS[job.preset or "compact"], job.projective)  # before the data is read
    if asked.raw_share and job.data is not None:
        raise InputError(
            "Only generated scenes can be given the flaws of raw data. Use --generated, or another preset."
        )
    if asked.network.recurrent and job.data is not None:
        raise InputError("A recurrent network learns only from generated scenes. Use --generated, or another preset.")
    dataset = Dataset.read(job.data)
    network, state = _start_run(job, dataset) if earlier is None else _resume_run(job, earlier, dataset)
    config = state.config
    scenes, held_out = dataset.split(config)
    torch.set_flush_denormal(True)  # they slow a CPU down severalfold
    try:
        with process_group(device) as processes:
            if config.batch_size % processes.size:
                raise InputError(
                    f"'batch_size' is {config.batch_size}; it must be a multiple of the {processes.size} processes."
                )
            if processes.is_main:
                for line in _describe_run(
                    network, config, dataset, len(scenes), 0 if held_out == scenes else len(held_out)
                ):
                    on_message(line)
                if odd := [scene.name for scene in {*scenes, *held_out} if scene.has_other_normalization]:
                    on_message(
                        f"In {len(odd)} scenes, such as {min(odd)}, Ns does not give zero mean and unit deviation. "
                        "Training uses Ns as given, but reconstruct and evaluate standardise the points, "
                        "so the network will get other inputs there."
                    )
            state = run_training(network, state, scenes, held_out, job.out, processes, on_step)
    except OSError as error:
        raise cannot_write(job.out, error) from error
    finally:
        torch.set_flush_denormal(False)
    return TrainResult(state.step, config.error_name, state.first_error, state.best_error, state.skipped_steps)
