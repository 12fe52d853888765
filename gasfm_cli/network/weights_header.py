"""Find the shipped weights, and read the metadata of a weights file. It does not import torch."""

from __future__ import annotations

import json
from pathlib import Path

from safetensors import SafetensorError, safe_open

from gasfm_cli.errors import InputError
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.settings import updated

FORMAT = "gasfm-weights"
FORMAT_VERSION = 3  # version 1 has no optional heads, and version 2 no recurrent network


def shipped_weights(projective: bool = False, whole_scenes: bool = False) -> Path:
    """The projective network is the same for any scene. Of the Euclidean ones, the default is that for windows."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "weights" if (package / "weights").is_dir() else package.parent / "weights"  # wheel, or checkout
    name = "projective" if projective else "whole-scenes" if whole_scenes else "euclidean"
    return folder / f"{name}.safetensors"


def is_safetensors(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(9)[8:] == b"{"
    except OSError as error:
        raise InputError(f"{path}: cannot read the weights ({error.strerror}). Check the path.") from error


def read_metadata(path: Path) -> dict[str, str]:
    try:
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
    except (SafetensorError, OSError) as error:
        raise InputError(f"{path}: the weights file is damaged or cut short ({error}). Get an intact copy.") from error
    if metadata.get("format") != FORMAT:
        raise InputError(f"{path}: these are not gasfm weights. Pass a file from `gasfm train` or the GASFM authors.")
    if metadata.get("version") not in ("1", "2", str(FORMAT_VERSION)):
        raise InputError(f"{path}: weights format {metadata.get('version')} is newer than this gasfm. Upgrade gasfm.")
    return metadata


def read_config(path: Path) -> NetworkConfig:
    try:
        return updated(NetworkConfig(), json.loads(read_metadata(path)["config"]))
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: the network's configuration is damaged ({error}). Get an intact copy.") from error
