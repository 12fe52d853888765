"""Masks that are exported with their images."""

import json

import numpy as np
import pytest
from PIL import Image

from gasfm_cli import InputError, export_model
from tests.export.projects import project
from tests.photos import save

DARK = 110


def read(path):
    return np.asarray(Image.open(path).convert("L"))


def mask_dark_parts(photos, masks, names):
    for name in names:
        save((read(photos / name) > DARK) * np.uint8(255), masks / f"{name}.png")


def test_a_mask_is_undistorted_turned_and_reduced_with_its_image(tmp_path):
    model, photos = project(tmp_path, tags=(1, 6, 8, 3, 1, 1))
    names = [f"day {day}/{i}.png" for day in (0, 1) for i in (0, 1)]
    mask_dark_parts(photos, tmp_path / "masks", names)
    out = tmp_path / "out"
    result = export_model(model, photos, out, format="nerfstudio", downscales=1, masks=tmp_path / "masks")
    for name in names:
        image, mask = (read(out / folder / result.names[name]) for folder in ("images", "masks"))
        is_clear = np.abs(image - np.float32(DARK)) > 15
        assert 0.02 < (mask == 0).mean() < 0.98
        assert ((mask > 0) == (image > DARK))[is_clear].mean() > 0.99
        assert read(out / "masks_2" / result.names[name]).shape == read(out / "images_2" / result.names[name]).shape
    assert read(out / "masks" / result.names["day 0/2.png"]).all()
    frames = json.loads((out / "transforms.json").read_text())["frames"]
    assert all(frame["mask_path"] == frame["file_path"].replace("images", "masks") for frame in frames)


def test_a_projects_own_masks_are_exported_and_go_with_their_export(tmp_path):
    model, photos = project(tmp_path)
    mask_dark_parts(photos, photos / "masks", ["day 0/0.png"])
    export_model(model, photos, tmp_path / "out")
    assert len(list((tmp_path / "out/masks").iterdir())) == 6
    (photos / "masks/day 0/0.png.png").unlink()
    export_model(model, photos, tmp_path / "out", overwrite=True)
    assert not list((tmp_path / "out").glob("masks/*"))


def test_masks_that_fit_no_photo_are_refused(tmp_path):
    model, photos = project(tmp_path)
    (tmp_path / "masks").mkdir()
    with pytest.raises(InputError, match="holds no mask"):
        export_model(model, photos, tmp_path / "out", masks=tmp_path / "masks")
