"""Limits on input, checked before memory is spent. Each is well above real use."""

from __future__ import annotations

from pathlib import Path

from gasfm_cli.errors import InputError

MAX_VIEWS = 100_000
MAX_OBSERVATIONS = 200_000_000  # also bounds tracks, keypoints and matches
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_PIXEL = 1e7  # the largest absolute value of a coordinate
MAX_DEFLATE = 1100  # the highest compression ratio that deflate can reach


def check_size(path: Path, views: int = 0, observations: int = 0, unpacked_bytes: int = 0) -> None:
    for count, limit, what in (
        (views, MAX_VIEWS, "images"),
        (observations, MAX_OBSERVATIONS, "observations or tracks"),
        (unpacked_bytes, MAX_UNPACKED_BYTES, "bytes when unpacked"),
    ):
        if count > limit:
            raise InputError(
                f"{path}: has {count:,} {what}, and the limit is {limit:,}. Check the file, or split the scene."
            )


def no_observations(path: Path) -> InputError:
    return InputError(f"{path}: holds no observations. Give tracks that are seen in two or more images.")


def cut_short(path: Path, expected: str) -> InputError:
    return InputError(
        f"{path}: is cut short or damaged: expected {expected}, but the file is too short for that. Get an intact copy."
    )
