"""`gasfm train`."""

from __future__ import annotations

import os
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gasfm_cli.cli.arguments import INPUT, METHOD, OUTPUT, Device
from gasfm_cli.cli.console import console, progress, say
from gasfm_cli.errors import InputError

if TYPE_CHECKING:
    from gasfm_cli.training.state import RunState

NETWORK = "Network"  # a panel of --help


def train(
    out: Annotated[
        Path, typer.Option(metavar="RUN", help="The run's folder.", show_default=False, rich_help_panel=OUTPUT)
    ],
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of scenes, one per file or subfolder.", rich_help_panel=INPUT),
    ] = None,
    generated: Annotated[
        bool,
        typer.Option(
            "--generated", help="Draw generated scenes on the fly, in place of --data.", rich_help_panel=INPUT
        ),
    ] = False,
    preset: Annotated[
        Literal["compact", "paper", "shipped", "shipped-raw", "shipped-projective"] | None,
        typer.Option(help="The network and the protocol.", show_default="compact", rich_help_panel=METHOD),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="A TOML file of settings that go over the preset.", rich_help_panel=METHOD)
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="The step at which to stop.", rich_help_panel=METHOD)] = None,
    seed: Annotated[
        int | None,
        typer.Option(min=0, max=2**31 - 1, help="One seed gives one result.", show_default="0", rich_help_panel=METHOD),
    ] = None,
    weights: Annotated[
        Path | None, typer.Option(help="Start from these weights; they set the network.", rich_help_panel=NETWORK)
    ] = None,
    architecture: Annotated[
        Literal["gasfm", "dpesfm"] | None,
        typer.Option(help="The paper's network, or its baseline.", show_default="gasfm", rich_help_panel=NETWORK),
    ] = None,
    projective: Annotated[
        bool,
        typer.Option(
            "--projective",
            help="Train the projective head; the default if no scene has intrinsics.",
            rich_help_panel=NETWORK,
        ),
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from RUN/last.safetensors.", rich_help_panel=OUTPUT)
    ] = False,
    device: Device = "auto",
) -> None:
    """Train a network, and write RUN/best.safetensors and RUN/last.safetensors."""
    if (data is not None) == generated and (generated or not resume):
        raise InputError("Give either --data DIR or --generated.")
    from gasfm_cli.training.job import TrainJob, run_job

    leads, plain = os.environ.get("RANK", "0") == "0", not console(stderr=True).is_terminal
    job = TrainJob(out, data, preset, config, steps, seed, weights, architecture, projective, resume, device)
    with progress(eta=True) if leads else nullcontext(lambda *_: None) as update:

        def on_step(state: RunState, loss: float) -> None:
            label = (
                f"step {state.step}/{state.config.steps}, loss {loss:.4f}, "
                f"best {state.config.error_name} {state.best_error:.2f}"
            )
            update(label, state.step, state.config.steps)
            if leads and plain and state.step % state.config.checkpoint_every == 0:
                say(f"{label}, ETA {state.seconds * (state.config.steps / state.step - 1) / 60:.0f} min")

        try:
            result = run_job(job, on_step, say)
        except KeyboardInterrupt:
            if leads and (out / "last.safetensors").exists():
                say("Stopped. Add --resume to the same command to go on.", "yellow")
            raise
    if leads:
        if result.skipped_steps:
            say(f"Skipped {result.skipped_steps} steps whose loss was not finite.", "yellow")
        say(
            f"{result.steps} steps. Validation {result.error_name}: {result.first_error:.2f} at the start, "
            f"{result.best_error:.2f} at best. Weights in {out / 'best.safetensors'}",
            "bold green",
        )
