"""How the stage reads the photos."""

import numpy as np

from gasfm_cli.scene.pyramid import Level
from gasfm_cli.sfm.align import stage


def test_only_photos_beyond_the_memory_limit_are_read_again(monkeypatch):
    reads = []

    def pyramid(image_id):
        reads.append(image_id)
        return [Level(np.full((10, 10), image_id, np.uint8), scale=np.ones(2))]

    monkeypatch.setattr(stage, "MAX_KEPT_BYTES", 250)
    photos = stage._Photos(pyramid, image_ids=np.array([5, 6, 7]))
    for read in (photos.read, photos.read_again):
        assert [read(view_idx)[0].grey[0, 0] for view_idx in range(3)] == [5, 6, 7]
    assert reads == [5, 6, 7, 7]
