"""Read the photos for alignment early, and as seldom as a fixed amount of memory allows."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from gasfm_cli.runtime.allocator import return_freed_memory
from gasfm_cli.runtime.compiled import num_threads
from gasfm_cli.scene.pyramid import Level, Pyramids

MAX_KEPT_BYTES = 200 * 2**20


def _num_bytes(levels: list[Level]) -> int:
    return sum(level.grey.nbytes for level in levels)


@contextmanager
def reading_ahead(pyramids: Pyramids | None, image_ids: Sequence[int]) -> Iterator[Pyramids | None]:
    """Yields a stand-in for `pyramids`. A thread reads photos until its first call: the search leaves a core idle."""
    if pyramids is None or num_threads() == 1:
        yield pyramids
        return
    ready: dict[int, list[Level]] = {}
    is_needed = threading.Event()

    def read_until_needed() -> None:
        room_bytes = MAX_KEPT_BYTES
        for image_id in image_ids:
            if room_bytes <= 0 or is_needed.is_set():
                return
            levels = ready[image_id] = pyramids(image_id)
            room_bytes -= _num_bytes(levels)

    def take(image_id: int) -> list[Level]:
        is_needed.set()
        return ready.pop(image_id, None) or pyramids(image_id)

    with ThreadPoolExecutor(1, thread_name_prefix="gasfm-reading") as reader:
        reader.submit(read_until_needed)  # if it fails, `take` meets the error itself
        try:
            yield take
        finally:
            is_needed.set()
    ready.clear()
    return_freed_memory()


class Photos:
    """Hands out each view's levels twice. Threads may ask for different views at once."""

    def __init__(self, pyramids: Pyramids, image_ids: np.ndarray) -> None:
        self.pyramids = pyramids
        self.image_ids = image_ids
        self.kept: dict[int, list[Level]] = {}
        self.room_bytes = MAX_KEPT_BYTES
        self.lock = threading.Lock()

    def read(self, view_idx: int) -> list[Level]:
        levels = self.pyramids(int(self.image_ids[view_idx]))
        with self.lock:
            self.room_bytes -= _num_bytes(levels)
            if self.room_bytes >= 0:
                self.kept[view_idx] = levels
        return levels

    def read_again(self, view_idx: int) -> list[Level]:
        return self.kept.pop(view_idx, None) or self.pyramids(int(self.image_ids[view_idx]))
