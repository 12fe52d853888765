"""How the stage reads the photos."""

import threading

import numpy as np
import pytest

from gasfm_cli.scene.pyramid import Level
from gasfm_cli.sfm.align import photos


@pytest.fixture(autouse=True)
def room_for_250_bytes(monkeypatch):
    monkeypatch.setattr(photos, "MAX_KEPT_BYTES", 250)
    monkeypatch.setattr(photos, "num_threads", lambda: 2)


def levels_of(image_id):
    return [Level(np.full((10, 10), image_id, np.uint8), scale=np.ones(2))]


def test_only_photos_beyond_the_memory_limit_are_read_again():
    reads = []
    own = photos.Photos(lambda image_id: reads.append(image_id) or levels_of(image_id), np.array([5, 6, 7]))
    for read in (own.read, own.read_again):
        assert [read(view_idx)[0].grey[0, 0] for view_idx in range(3)] == [5, 6, 7]
    assert reads == [5, 6, 7, 7]


def test_photos_are_read_ahead_until_the_memory_is_full():
    is_full, read_ahead = threading.Event(), []

    def pyramid(image_id):
        if threading.current_thread().name.startswith("gasfm-reading"):
            read_ahead.append(image_id)
        if image_id == 7:
            is_full.set()
        return levels_of(image_id)

    with photos.reading_ahead(pyramid, [5, 6, 7, 8]) as pyramids:
        assert is_full.wait(60)
        assert [pyramids(image_id)[0].grey[0, 0] for image_id in (8, 5, 6, 7, 5)] == [8, 5, 6, 7, 5]
    assert read_ahead == [5, 6, 7]


def test_an_error_while_reading_ahead_reaches_the_caller():
    def pyramid(_):
        raise MemoryError

    with photos.reading_ahead(pyramid, [5]) as pyramids, pytest.raises(MemoryError):
        pyramids(5)
