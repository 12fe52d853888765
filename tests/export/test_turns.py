"""Photos that a tool has turned since the run are exported to fit their poses."""

import numpy as np
import pycolmap
import pytest
from PIL import Image, ImageOps

from gasfm_cli import export_model
from gasfm_cli.frontend.images.pixels import decode
from tests.export.projects import project


def color_from_own_photo(folder, photos):
    """Give each image points of its own with its colours, since those of `project` lie on no surface."""
    model = pycolmap.Reconstruction(folder)
    observed = {image_id: [point.xy for point in image.points2D] for image_id, image in model.images.items()}
    places = [model.point3D(point.point3D_id).xyz.copy() for point in model.image(1).points2D]
    for point_id in list(model.points3D):
        model.delete_point3D(point_id)
    for image_id, positions in observed.items():
        pixels = decode(photos / model.image(image_id).name, color=True).values
        for k, xy in enumerate(positions):
            x, y = np.clip(xy.astype(int), 0, (319, 239))
            model.add_point3D(places[k], pycolmap.Track([pycolmap.TrackElement(image_id, k)]), pixels[y, x])
    model.write(folder)


@pytest.mark.parametrize("scale", [1, 0.75])
def test_photos_whose_tags_were_applied_give_the_same_images(tmp_path, scale):
    model, photos = project(tmp_path, tags=(1, 6, 3, 8, 3, 1))
    color_from_own_photo(model, photos)
    before = export_model(model, photos, tmp_path / "before")
    for path in photos.rglob("*.png"):
        with Image.open(path) as photo:
            upright = ImageOps.exif_transpose(photo)
        ImageOps.scale(upright, scale).save(path)
    after = export_model(model, photos, tmp_path / "after")
    turned = [
        [own.views for own in result.findings if own.code == "export-photos-turned"] for result in (before, after)
    ]
    assert (turned, after.names) == ([[], [[2, 3, 4, 5]]], before.names)
    for name in before.names.values():
        with (
            Image.open(tmp_path / "before/images" / name) as first,
            Image.open(tmp_path / "after/images" / name) as second,
        ):
            assert np.abs(np.array(first.resize(second.size), float) - np.array(second)).mean() < 8
