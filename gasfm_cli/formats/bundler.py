"""Bundler's `bundle.out`, and the BAL problems that descend from it.

In both, the origin is the image's centre and y points up. Each image has its own f, k1 and k2.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.formats.assemble import assemble
from gasfm_cli.formats.cameras import checked_camera, guessed_camera
from gasfm_cli.formats.limits import check_size, cut_short
from gasfm_cli.formats.text import parse_numbers
from gasfm_cli.scene import Tracks


def is_bundler(text: str) -> bool:
    return text[:200].lstrip().lower().startswith("# bundle file")


def is_bal(text: str) -> bool:
    return re.match(r"\s*(#.*\s+)*\d+[ \t]+\d+[ \t]+\d+[ \t]*(\n|$)", text[:4096]) is not None


def _numbers(path: Path, text: str, num_counts: int) -> tuple[list[int], np.ndarray]:
    """The counts in the header, and all that follows."""
    try:
        values = parse_numbers(re.sub("#.*", "", text))
    except ValueError as error:
        raise InputError(f"{path}: {error}. Correct it; numbers take a decimal point.") from error
    if len(values) < num_counts:
        raise cut_short(path, "a header")
    counts = _whole(path, values[:num_counts]).tolist()
    check_size(path, counts[0], max(counts[1:]))
    return counts, values[num_counts:]


def _whole(path: Path, values: np.ndarray) -> np.ndarray:
    if not ((values >= 0) & (values < 2**53) & (values == np.round(values))).all():
        raise InputError(f"{path}: a count or index is not a whole number from 0. Is a value missing before it?")
    return values.astype(np.int64)


def _tracks(
    path: Path, view: np.ndarray, track: np.ndarray, xy: np.ndarray, lenses: np.ndarray, num_tracks: int
) -> Tracks:
    tracks = assemble(path, _whole(path, view), _whole(path, track), xy * (1, -1), len(lenses), num_tracks)
    half = np.ones((len(lenses), 2))
    np.maximum.at(half, tracks.view, np.floor(np.abs(tracks.xy)) + 1)
    cameras = tuple(
        checked_camera(path, i + 1, "RADIAL", (2 * cx, 2 * cy), (f, cx, cy, k1, k2))
        if f
        else guessed_camera(i + 1, 2 * cx, 2 * cy, "RADIAL")
        for i, ((f, k1, k2), (cx, cy)) in enumerate(zip(lenses.tolist(), half.astype(int).tolist(), strict=True))
    )
    note = "The file gives no image sizes: each is the smallest, centred on the principal point, that holds its points."
    return replace(
        tracks,
        xy=tracks.xy + half[tracks.view],
        cameras=cameras,
        camera_idx=np.arange(len(lenses)),
        notes=(*tracks.notes, note),
    )


def read_bal(path: Path, text: str) -> Tracks:
    (num_views, num_tracks, num_obs), values = _numbers(path, text, 3)
    if len(values) < 4 * num_obs + 9 * num_views + 3 * num_tracks:
        raise cut_short(path, f"{num_views:,} cameras, {num_tracks:,} points and {num_obs:,} observations")
    if len(values) > 4 * num_obs + 9 * num_views + 3 * num_tracks:
        raise InputError(f"{path}: holds more numbers than its BAL header says. Correct the header.")
    obs, cameras = values[: 4 * num_obs].reshape(-1, 4), values[4 * num_obs :][: 9 * num_views].reshape(-1, 9)
    return _tracks(path, obs[:, 0], obs[:, 1], obs[:, 2:], cameras[:, 6:], num_tracks)


def read_bundler(path: Path, text: str) -> Tracks:
    (num_views, num_tracks), values = _numbers(path, text, 2)
    at, view_lists = 15 * num_views, [np.zeros((0, 4))]
    for _ in range(num_tracks):  # position, colour, a count, then that many of (view, key, x, y)
        if at + 7 > len(values):
            break
        end = at + 7 + 4 * int(_whole(path, values[at + 6 : at + 7])[0])
        view_lists.append(values[at + 7 : end].reshape(-1, 4) if end <= len(values) else view_lists[0])
        at = end
    if at > len(values) or len(view_lists) <= num_tracks:
        raise cut_short(path, f"{num_views:,} cameras and {num_tracks:,} points")
    obs, track = np.concatenate(view_lists), np.repeat(np.arange(num_tracks), [len(own) for own in view_lists[1:]])
    return _tracks(path, obs[:, 0], track, obs[:, 2:], values[: 15 * num_views].reshape(-1, 15)[:, :3], num_tracks)
