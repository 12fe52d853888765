"""What point trackers give: positions (frames, points, 2), and where each point is visible or occluded."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io import findings
from gasfm_cli.io.arrays.archive import Archive, read_npy
from gasfm_cli.io.base.assemble import assemble, with_findings
from gasfm_cli.io.base.cameras import with_calibration
from gasfm_cli.scene import Tracks

POSITIONS = ("pred_tracks", "tracks", "trajs", "trajectories", "target_points", "coords", "points")  # best first
VISIBLE = ("pred_visibility", "visibility", "visibilities", "visibles", "visible", "visibs", "vis", "valids", "valid")
OCCLUDED = ("pred_occluded", "occlusions", "occlusion", "occluded")
CLEAR_RATIO = 1.5  # a measure points to the time axis only if the two axes differ in it by this factor
NUM_SAMPLED = 200  # entries along each axis


def has_tracker_arrays(archive: Archive) -> bool:
    return any(key in archive.members for key in POSITIONS)


def _positions(path: Path, key: str, array: np.ndarray) -> np.ndarray:
    if array.ndim == 4 and len(array) > 1 and array.shape[-1] == 2:
        raise InputError(f"{path}: '{key}' is a batch of {len(array)} videos. Save each in a file of its own.")
    positions = array[0] if array.ndim == 4 and len(array) == 1 else array
    if positions.ndim != 3 or positions.shape[2] != 2 or not positions.size or positions.dtype.kind not in "iuf":
        raise InputError(f"{path}: '{key}' has the shape {array.shape}; save pixels in the shape (frames, points, 2).")
    return positions.astype(np.float64)


def _is_seen(path: Path, key: str, flags: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From booleans, probabilities or logits, which say where a point is visible or, by their name, occluded."""
    if flags.shape not in (shape, (1, *shape), (*shape, 1), (1, *shape, 1)) or flags.dtype.kind not in "biuf":
        raise InputError(f"{path}: '{key}' has the shape {flags.shape}; it must be {shape}, a flag for each position.")
    flags = flags.reshape(shape)
    are_logits = flags.dtype.kind == "f" and bool(((flags < 0) | (flags > 1)).any())
    threshold = 0.0 if are_logits else 0.5
    return flags <= threshold if key in OCCLUDED else flags > threshold


def _motion_along(positions: np.ndarray) -> list[float]:
    """Along the first axis: the typical step between neighbours, and the typical spread. NaN is unseen."""
    lines = positions[:, :: max(positions.shape[1] // NUM_SAMPLED, 1)]
    seen_lines = [line[~np.isnan(line[:, 0])] for line in lines.transpose(1, 0, 2)]
    measures = [
        (np.median(np.linalg.norm(np.diff(line, axis=0), axis=1)), np.linalg.norm(line.std(axis=0)))
        for line in seen_lines
        if len(line) > 1
    ]
    return np.median(measures, axis=0).tolist() if measures else [0.0, 0.0]


def _points_come_first(positions: np.ndarray) -> bool:
    """As in TAPIR's arrays. Time is the axis with the smaller steps, the smaller spread and the fewer entries."""
    first, second = (
        np.array([*_motion_along(array), len(array)]) for array in (positions, positions.transpose(1, 0, 2))
    )
    return int((first > CLEAR_RATIO * second).sum()) > int((second > CLEAR_RATIO * first).sum())


def _assemble(
    path: Path, key: str, array: np.ndarray, flags: dict[str, np.ndarray], names: list[str] | None = None
) -> Tracks:
    positions = _positions(path, key, array)
    seen = np.isfinite(positions).all(axis=2)
    for flag_key, values in flags.items():
        seen &= _is_seen(path, flag_key, values, positions.shape[:2])
    positions[~seen] = np.nan
    if names is not None and seen.shape.count(len(names)) == 1:
        transposed = seen.shape[1] == len(names)
    else:
        transposed = _points_come_first(positions)
    if transposed:
        positions, seen = positions.transpose(1, 0, 2), seen.T
    num_views, num_tracks = seen.shape
    view, track = np.nonzero(seen)
    tracks = assemble(path, view, track, positions[view, track], num_views, num_tracks, names)
    axes = findings.TRACKER_AXES(array=key, num_frames=num_views, num_points=num_tracks, frame_axis=int(transposed))
    num_hidden = seen.size - len(view)
    if not flags:
        return with_findings(tracks, axes, findings.NO_VISIBILITY_ARRAY(count=num_hidden))
    return with_findings(tracks, axes, findings.POSITIONS_NOT_VISIBLE(count=num_hidden, arrays=list(flags)))


def read_tracker_npz(archive: Archive) -> Tracks:
    key = next(key for key in POSITIONS if key in archive.members)
    present = [name for name in (*VISIBLE, *OCCLUDED) if name in archive.members]
    # Predictions may be stored beside the truth, each with flags of its own.
    own = [name for name in present if name.startswith("pred_") == key.startswith("pred_")] or present
    names = archive.strings("names") if "names" in archive.members else None
    tracks = _assemble(archive.path, key, archive[key], {name: archive[name] for name in own}, names)
    return with_calibration(archive.path, tracks, archive.get("K"), archive.get("image_size"))


def read_tracker_npy(path: Path) -> Tracks:
    """The flags are in a file beside it and named like it: `clip_visibility.npy` for `clip_tracks.npy`."""
    flags = {}
    for word in (word for word in POSITIONS if word in path.stem):
        for name in (*VISIBLE, *OCCLUDED):
            beside = path.with_stem(path.stem.replace(word, name))
            if beside.is_file():
                flags[name] = read_npy(beside)
        if flags:
            break
    return _assemble(path, path.stem, read_npy(path), flags)
