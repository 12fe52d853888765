"""`gasfm info` on folders and clips."""

import numpy as np
from PIL.ExifTags import Base

from tests.panoramas import panorama
from tests.photos import PLACE, content, pan, save, save_all, save_video, shots


def flat(printed):
    return " ".join(printed.split())


def test_a_project_folder_is_described_as_a_run_would_take_it(cli, tmp_path):
    save_all(tmp_path / "images", shots()[:3], tags={Base.FocalLengthIn35mmFilm: 35}, gps=PLACE)
    save_all(
        tmp_path / "images_2", [pixels.reshape(150, 2, 200, 2, 3).mean((1, 3)).astype("u1") for pixels in shots()[:3]]
    )
    save(np.zeros((30, 40), np.uint8), tmp_path / "masks/0.png")
    (tmp_path / "images/broken.jpg").write_text("no photo")
    (tmp_path / "broken.mp4").write_text("no clip")
    save_video(tmp_path / "walk.mp4", pan(range(0, 60, 2)), rotation=90)
    before = content(tmp_path)
    status, printed = cli("info", tmp_path)
    assert (status, content(tmp_path)) == (0, before)
    for text in (
        "3 of 400 x 300, focal length 404 px from EXIF",
        "with a mask 1",
        "with GPS 3",
        "walk.mp4: 160 x 120, 30 frames in 1.0 s",
        "left out images/broken.jpg",
        "Passed over images_2/",
        "this video is damaged",
    ):
        assert text in flat(printed)


def test_a_360_degree_clip_is_named_as_one(cli, tmp_path):
    status, printed = cli("info", save_video(tmp_path / "round.mp4", [panorama(0), panorama(1)]))
    assert status == 0
    assert "equirectangular" in printed
