"""Keep glibc's allocator from returning memory that is about to be needed again.

SIFT allocates and frees tens of megabytes for each photo. By default glibc hands them back to the system, which
then has to map and clear every page again. Other C libraries are left as they are.
"""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# Parameters of mallopt(3).
M_MXFAST = 1
M_TRIM_THRESHOLD = -1
M_TOP_PAD = -2
M_MMAP_THRESHOLD = -3

MEGABYTE = 2**20
DEFAULT_TOP_PAD = 128 * 1024
KEPT_TOP_PAD = 128 * MEGABYTE  # more than one of a thread's heaps holds, so that none is given back
MAX_MMAP_THRESHOLD = 32 * MEGABYTE


def _may_be_tuned() -> bool:
    """Whether it is glibc's, and the user has not tuned it."""
    names = ("MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_")
    is_tuned = any(name in os.environ for name in names) or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    return not is_tuned and platform.libc_ver()[0] == "glibc"


def merge_freed_blocks_at_once() -> None:
    """For the whole process. Ceres frees several small blocks per observation, which this makes twice as quick."""
    if _may_be_tuned():
        ctypes.CDLL(None).mallopt(M_MXFAST, 0)


def return_freed_memory() -> None:
    """Of all threads. What one thread has freed is of no use to another, so it would only add to the peak."""
    if _may_be_tuned():
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """For the whole process. Each thread keeps what it has needed at once, and gives it back after the block."""
    if not _may_be_tuned():
        yield
        return
    libc = ctypes.CDLL(None)
    # Any call stops glibc from raising these two by itself, so they go to where it would end, and stay there.
    libc.mallopt(M_MMAP_THRESHOLD, MAX_MMAP_THRESHOLD)
    libc.mallopt(M_TRIM_THRESHOLD, 2 * MAX_MMAP_THRESHOLD)
    libc.mallopt(M_TOP_PAD, KEPT_TOP_PAD)
    try:
        yield
    finally:
        libc.mallopt(M_TOP_PAD, DEFAULT_TOP_PAD)
        return_freed_memory()
