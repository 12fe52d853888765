"""The training loop."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter

from gasfm_cli.errors import GasfmError
from gasfm_cli.network.weights import Network, save_weights
from gasfm_cli.training.average import WeightAverage
from gasfm_cli.training.distributed import ProcessGroup
from gasfm_cli.training.objective import SampleFeed
from gasfm_cli.training.optimizer import build_optimizers
from gasfm_cli.training.replay import ReplayFeed
from gasfm_cli.training.samples import TrainingScene
from gasfm_cli.training.state import RunState, restore_optimizers, save_state

MAX_SKIPPED_IN_A_ROW = 25
MAX_GRADIENT_NORM = 1.0  # under the supervised loss; the paper's loss normalises its own

OnStep = Callable[[RunState, float], None]  # the state after a step, and that step's loss


@contextmanager
def _deferred_interrupts() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM set the event, so that the loop can stop between steps. A second one acts at once."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def on_signal(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    previous = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def clip_gradients(parameters: Iterable[Tensor], max_norm: float) -> Tensor:
    """Returns the norm before clipping. torch chooses the kernels: MPS refuses those that `foreach=True` asks for."""
    return nn.utils.clip_grad_norm_(parameters, max_norm, foreach=None)


def _apply_gradients(network: Network, optimizers: list[Optimizer], rate: float, max_norm: float) -> bool:
    """False, with nothing changed, if the gradients are not finite."""
    if not clip_gradients(network.parameters(), max_norm).isfinite():
        return False
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.step()
    return True


def run_training(
    network: Network,
    state: RunState,
    scenes: Sequence[TrainingScene],
    held_out: Sequence[TrainingScene],
    run: Path,
    processes: ProcessGroup,
    on_step: OnStep,
) -> RunState:
    """Train from `state.step` on. An interrupt saves the state and then raises KeyboardInterrupt."""
    config = state.config
    last = run / "last.safetensors"
    network.train().to(processes.device)
    feed: SampleFeed | ReplayFeed
    if config.sampling == "replay":
        feed = ReplayFeed(network, config, processes.device)
    else:
        feed = SampleFeed(network, config, processes.device, scenes, held_out)
    distributed_objective = processes.wrap(feed.objective)
    average = WeightAverage(network, config.average_steps, run / "averaged.safetensors", state.step)
    optimizers = build_optimizers(network, config)
    if state.step:
        restore_optimizers(last, optimizers)
    per_process = config.batch_size // processes.size
    skipped_in_a_row = 0
    max_norm = MAX_GRADIENT_NORM if config.loss == "supervised" else math.inf
    started = time.perf_counter() - state.seconds

    def validate(state: RunState, log: SummaryWriter) -> RunState:
        error = feed.validation_error(average.network)
        log.add_scalar(f"validation/{config.error_name}", error, state.step)
        if not math.isfinite(error):
            return state
        if error < state.best_error:
            save_weights(average.network, run / "best.safetensors", step=str(state.step))
        return replace(
            state, best_error=min(error, state.best_error), first_error=state.first_error if state.step else error
        )

    writer = (
        closing(SummaryWriter(str(run / "log"), purge_step=state.step + 1 if state.step else 0, flush_secs=15))
        if processes.is_main
        else nullcontext()
    )
    with writer as log, _deferred_interrupts() as interrupt:
        if log and not state.step:
            state = validate(state, log)
            save_state(last, network, optimizers, state)
        while state.step < config.steps:
            first = state.step * config.batch_size + processes.rank * per_process
            loss = distributed_objective(*feed.batch(first, per_process))
            network.zero_grad()
            loss.backward()
            mean_loss, stop = processes.mean(torch.stack([loss.detach(), loss.new_tensor(interrupt.is_set())])).tolist()
            rate = config.rate_at(state.step)
            applied = math.isfinite(mean_loss) and _apply_gradients(network, optimizers, rate, max_norm)
            skipped_in_a_row = 0 if applied else skipped_in_a_row + 1
            if skipped_in_a_row >= min(MAX_SKIPPED_IN_A_ROW, config.steps):
                raise GasfmError(
                    f"{run}: the loss was not finite for {skipped_in_a_row} steps in a row. "
                    "Lower 'learning_rate' and start again."
                )
            state = replace(
                state,
                step=state.step + 1,
                skipped_steps=state.skipped_steps + (not applied),
                seconds=time.perf_counter() - started,
            )
            if log:
                average.update(state.step)
                log.add_scalar("train/loss", mean_loss, state.step)
                log.add_scalar("train/learning_rate", rate, state.step)
                if due := state.step % config.validate_every == 0 or state.step == config.steps:
                    state = validate(state, log)
                if due or stop or state.step % config.checkpoint_every == 0:
                    average.save(state.step, state.seconds)
                    save_state(last, network, optimizers, state)
            on_step(state, mean_loss)
            if stop:
                raise KeyboardInterrupt
    return state
