"""Bundler's `bundle.out`, and the BAL problems that descend from it.

In both, the origin is the image's centre and y points up. Each image has its own f, k1 and k2, and looks along -z.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io import findings
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.io.base.cameras import checked_camera, guessed_camera
from gasfm_cli.io.base.limits import check_size, cut_short
from gasfm_cli.io.base.projections import is_rotation
from gasfm_cli.io.base.text import MAX_PREAMBLE, content_lines, first_line, parse_numbers, read_text
from gasfm_cli.scene import Poses, Reference, Tracks, placeholder_name

_TO_COLMAP_AXES = np.diag([1.0, -1.0, -1.0])  # y down, z forward


@dataclass(frozen=True, eq=False)
class _Bundle:
    view: np.ndarray  # (num_obs,)
    track: np.ndarray  # (num_obs,)
    xy: np.ndarray  # (num_obs, 2)
    num_tracks: int
    intrinsics: np.ndarray  # (num_views, 3) f, k1, k2; f is 0 where an image has no camera
    rotations: np.ndarray  # (num_views, 3, 3)
    translations: np.ndarray  # (num_views, 3)


def _is_bundler(text: str) -> bool:
    return any(line.strip().lower().startswith("# bundle file") for line in text[:MAX_PREAMBLE].split("\n"))


def _is_bal(text: str) -> bool:
    words = first_line(text).split("#")[0].split()
    return len(words) == 3 and all(word.isascii() and word.isdigit() for word in words)


def is_bundle(text: str) -> bool:
    """Whether it is a Bundler or a BAL file."""
    return _is_bundler(text) or _is_bal(text)


def _numbers(path: Path, text: str, num_counts: int) -> tuple[list[int], np.ndarray]:
    """The counts in the header, and all that follows."""
    try:
        values = parse_numbers(re.sub("#.*", "", text))
    except ValueError as error:
        raise InputError(f"{path}: {error}. Correct it; the decimal mark must be a point.") from error
    if len(values) < num_counts:
        raise cut_short(path, "a header")
    counts = _whole(path, values[:num_counts]).tolist()
    check_size(path, counts[0], max(counts[1:]))
    return counts, values[num_counts:]


def _whole(path: Path, values: np.ndarray) -> np.ndarray:
    if not ((values >= 0) & (values < 2**53) & (values == np.round(values))).all():
        raise InputError(f"{path}: a count or index is negative or fractional. Check for a missing value before it.")
    return values.astype(np.int64)


def read_bundle(path: Path, text: str) -> Tracks:
    bundle = _parse(path, text)
    intrinsics = bundle.intrinsics
    view, track = _whole(path, bundle.view), _whole(path, bundle.track)
    tracks = assemble(path, view, track, bundle.xy * (1, -1), len(intrinsics), bundle.num_tracks)
    half = np.ones((len(intrinsics), 2))
    np.maximum.at(half, tracks.view, np.floor(np.abs(tracks.xy)) + 1)
    cameras = tuple(
        checked_camera(path, i + 1, "RADIAL", (2 * cx, 2 * cy), (f, cx, cy, k1, k2))
        if f
        else guessed_camera(i + 1, 2 * cx, 2 * cy, "RADIAL")
        for i, ((f, k1, k2), (cx, cy)) in enumerate(zip(intrinsics.tolist(), half.astype(int).tolist(), strict=True))
    )
    return replace(
        tracks,
        xy=tracks.xy + half[tracks.view],
        cameras=cameras,
        camera_idx=np.arange(len(intrinsics)),
        findings=(*tracks.findings, findings.IMAGE_SIZES_ASSUMED()),
    )


def _listed_names(path: Path, num_views: int) -> tuple[str, ...] | None:
    """From `list.txt`, beside the file or its folder: a name per line, then optionally 0 and a focal length."""
    for listing in (Path(f"{path}.list.txt"), path.with_name("list.txt"), path.absolute().parent.parent / "list.txt"):
        if listing.is_file():
            lines = [line for _, line in content_lines(read_text(listing))]
            names = tuple(re.sub(r" 0 [0-9.]+$", "", line) for line in lines)
            return names if len(set(names)) == len(names) == num_views else None
    return None


def read_bundle_reference(path: Path, text: str) -> Reference:
    bundle = _parse(path, text)
    num_views = len(bundle.intrinsics)
    with np.errstate(all="ignore"):  # a pose that is not finite counts as none
        matrices = _TO_COLMAP_AXES @ np.concatenate([bundle.rotations, bundle.translations[:, :, None]], axis=2)
    posed = (bundle.intrinsics[:, 0] != 0) & is_rotation(bundle.rotations)
    matrices[posed, :, :3] = so3.nearest(matrices[posed, :, :3])  # the file rounds them
    matrices[~posed] = np.eye(3, 4)
    names = _listed_names(path, num_views) if _is_bundler(text) else None
    names = names or tuple(map(placeholder_name, range(num_views)))
    return Reference(Poses.from_matrices(matrices).only(posed), np.arange(1, num_views + 1), names)


def _parse(path: Path, text: str) -> _Bundle:
    return _parse_bundler(path, text) if _is_bundler(text) else _parse_bal(path, text)


def _parse_bal(path: Path, text: str) -> _Bundle:
    (num_views, num_tracks, num_obs), values = _numbers(path, text, 3)
    if len(values) < 4 * num_obs + 9 * num_views + 3 * num_tracks:
        raise cut_short(path, f"{num_views:,} cameras, {num_tracks:,} points and {num_obs:,} observations")
    if len(values) > 4 * num_obs + 9 * num_views + 3 * num_tracks:
        raise InputError(f"{path}: holds more numbers than its BAL header says. Correct the header.")
    obs, cameras = values[: 4 * num_obs].reshape(-1, 4), values[4 * num_obs :][: 9 * num_views].reshape(-1, 9)
    with np.errstate(all="ignore"):  # a rotation that is not finite counts as no pose
        rotations = so3.exp(cameras[:, :3])
    return _Bundle(obs[:, 0], obs[:, 1], obs[:, 2:], num_tracks, cameras[:, 6:], rotations, cameras[:, 3:6])


def _parse_bundler(path: Path, text: str) -> _Bundle:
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
    if at < len(values):
        raise InputError(f"{path}: holds more than the {num_tracks:,} points that its header says. Correct the header.")
    obs, track = np.concatenate(view_lists), np.repeat(np.arange(num_tracks), [len(own) for own in view_lists[1:]])
    cameras = values[: 15 * num_views].reshape(-1, 5, 3)
    return _Bundle(obs[:, 0], track, obs[:, 2:], num_tracks, cameras[:, 0], cameras[:, 1:4], cameras[:, 4])
