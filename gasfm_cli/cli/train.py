"""`gasfm train`."""

from __future__ import annotations

import os
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gasfm_cli.cli.arguments import INPUT, METHOD, OUTPUT, SEED_HELP, Device, checked_seed
from gasfm_cli.cli.console import console, progress, show
from gasfm_cli.cli.help import choices
from gasfm_cli.errors import InputError

if TYPE_CHECKING:
    from gasfm_cli.training.state import RunState

NETWORK = "Network"  # a panel of --help


def train(
    out: Annotated[
        Path,
        typer.Option(
            metavar="RUN",
            help="The folder for the weights and the TensorBoard log.",
            show_default=False,
            rich_help_panel=OUTPUT,
        ),
    ],
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of scenes, one per file or subfolder.", rich_help_panel=INPUT),
    ] = None,
    generated: Annotated[
        bool,
        typer.Option(
            "--generated",
            help="Train on synthetic scenes that are generated during the run, in place of --data.",
            rich_help_panel=INPUT,
        ),
    ] = False,
    preset: Annotated[
        Literal["compact", "paper", "shipped", "shipped-raw", "shipped-projective", "shipped-whole-scenes"] | None,
        typer.Option(
            metavar="NAME",
            help=choices(
                "The size of the network, and how it is trained.",
                {
                    "compact": "for your own scenes, on a CPU.",
                    "paper": "to train as the paper does, on a GPU.",
                    "shipped": "for scenes with true poses.",
                    "shipped-raw": "to also learn focal lengths and outliers, with --generated.",
                    "shipped-projective": "for a small projective network.",
                    "shipped-whole-scenes": "for the network of --strategy paper, with --generated.",
                },
            ),
            show_default="compact",
            rich_help_panel=METHOD,
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Settings that replace those of the preset.", rich_help_panel=METHOD),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The step at which to stop.", rich_help_panel=METHOD)
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(metavar="N", callback=checked_seed, help=SEED_HELP, show_default="0", rich_help_panel=METHOD),
    ] = None,
    weights: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Start from these weights. The network then has their size.", rich_help_panel=NETWORK
        ),
    ] = None,
    architecture: Annotated[
        Literal["gasfm", "dpesfm"] | None,
        typer.Option(
            metavar="NAME",
            help=choices(
                "The kind of network.",
                {"gasfm": "for all normal use.", "dpesfm": "to compare with the paper's baseline."},
            ),
            show_default="gasfm",
            rich_help_panel=NETWORK,
        ),
    ] = None,
    projective: Annotated[
        bool,
        typer.Option(
            "--projective",
            help="Predict projective cameras. This is the default if no scene has intrinsics.",
            rich_help_panel=NETWORK,
        ),
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue a stopped run from RUN/last.safetensors.", rich_help_panel=OUTPUT)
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
                show(f"{label}, ETA {state.seconds * (state.config.steps / state.step - 1) / 60:.0f} min")

        try:
            result = run_job(job, on_step, show)
        except KeyboardInterrupt:
            if leads and (out / "last.safetensors").exists():
                show("Stopped. Add --resume to the same command to continue.", "yellow")
            raise
    if leads:
        if result.skipped_steps:
            show(f"Skipped {result.skipped_steps} steps whose loss was not finite.", "yellow")
        show(
            f"{result.steps} steps. Validation {result.error_name}: {result.first_error:.2f} at the start, "
            f"{result.best_error:.2f} at best. Weights in {out / 'best.safetensors'}",
            "bold green",
        )
