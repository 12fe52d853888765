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
M_TRIM_THRESHOLD = -1
M_TOP_PAD = -2
M_MMAP_THRESHOLD = -3

MEGABYTE = 2**20
DEFAULT_TOP_PAD = 128 * 1024
KEPT_TOP_PAD = 128 * MEGABYTE  # more than one of a thread's heaps holds, so that none is given back
MAX_MMAP_THRESHOLD = 32 * MEGABYTE


def _is_tuned_by_user() -> bool:
    names = ("MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_")
    return any(name in os.environ for name in names) or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """For the whole process. Each thread keeps what it has needed at once, and gives it back after the block."""
    if platform.libc_ver()[0] != "glibc" or _is_tuned_by_user():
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
        libc.malloc_trim(0)
