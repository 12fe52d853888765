"""Structure-from-Motion from photos, video or point tracks, with a graph attention network.

The names here are the whole public API. They load on first use, so that the command starts at once.
"""

import importlib
import zlib  # noqa: F401  Loaded after pycolmap 4.2.1, zlib aborts the process at its first compression.
from typing import TYPE_CHECKING

from gasfm_cli.errors import GasfmError, InputError, ReconstructionError
from gasfm_cli.version import __version__ as __version__

if TYPE_CHECKING:
    from gasfm_cli.api import evaluate, export_model, reconstruct, train
    from gasfm_cli.evaluation.model import Evaluation
    from gasfm_cli.export.result import ExportResult
    from gasfm_cli.io.detect import read_tracks
    from gasfm_cli.scene import Camera, Tracks
    from gasfm_cli.strategies.report import Report
    from gasfm_cli.training.job import TrainResult

__all__ = [
    "Camera",
    "Evaluation",
    "ExportResult",
    "GasfmError",
    "InputError",
    "ReconstructionError",
    "Report",
    "Tracks",
    "TrainResult",
    "evaluate",
    "export_model",
    "read_tracks",
    "reconstruct",
    "train",
]

_HOMES = {
    "Camera": "scene.tracks",
    "Report": "strategies.report",
    "Tracks": "scene.tracks",
    "read_tracks": "io.detect",
    "reconstruct": "api",
    "evaluate": "api",
    "export_model": "api",
    "ExportResult": "export.result",
    "train": "api",
    "Evaluation": "evaluation.model",
    "TrainResult": "training.job",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gasfm_cli' has no attribute '{name}'")
    return getattr(importlib.import_module(f"gasfm_cli.{_HOMES[name]}"), name)
