"""Rendered photos with their true model, to export."""

import numpy as np
import pycolmap

from examples.render import castle, orbit, render
from tests.photos import save

POSES = orbit(6)
TILT = pycolmap.Rotation3d(np.array([0.9, -0.4, 2.0]))  # the model's world from the scene's
LENSES = {
    "SIMPLE_PINHOLE": [300, 160, 120],
    "SIMPLE_RADIAL": [300, 171.3, 112.6, -0.2],
    "OPENCV": [290, 310, 150, 125, 0.1, -0.05, 0.004, -0.003],
    "OPENCV_FISHEYE": [110, 110, 161, 118, 0.01, 0, 0, 0],
}
TURNS = {1: 0, 8: 1, 3: 2, 6: 3}  # of the stored picture, counter-clockwise, by orientation tag


def project(folder, lens="SIMPLE_RADIAL", tags=(1,) * 6, suffix=".png", photo_scale=1):
    """A true model in a tilted world, and its photos, taken with the camera rolled as `tags` say."""
    camera = pycolmap.Camera(camera_id=7, model=lens, width=320, height=240, params=LENSES.get(lens, [320, 240]))
    photo_camera = pycolmap.Camera(model=lens, width=320, height=240, params=camera.params)
    photo_camera.rescale(photo_scale)
    points = np.random.default_rng(0).uniform((-0.6, -0.6, 0), (0.6, 0.6, 0.8), (40, 3))
    model = pycolmap.Reconstruction()
    model.add_camera_with_trivial_rig(camera)
    for i, (rotation, centre, tag) in enumerate(zip(POSES.rotations, POSES.centres, tags, strict=True)):
        rolled = pycolmap.Rotation3d(np.array([0, 0, TURNS[tag] * np.pi / 2])).matrix() @ rotation
        stored = render(castle(), photo_camera, rolled, centre)
        save(np.rot90(stored, TURNS[tag]), folder / f"photos/day {i % 2}/{i // 2}{suffix}", orientation=tag)
        xy = camera.img_from_cam((points - centre) @ rolled.T)
        image = pycolmap.Image(f"day {i % 2}/{i // 2}{suffix}", xy, 7, i + 1)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(np.column_stack([rolled, -rolled @ centre])))
    for k, xyz in enumerate(points):
        track = pycolmap.Track([pycolmap.TrackElement(i + 1, k) for i in range(6)])
        model.add_point3D(xyz, track, np.array([k, 2, 3], np.uint8))
    model.transform(pycolmap.Sim3d(1.0, TILT, np.zeros(3)))
    (folder / "model").mkdir()
    model.write(folder / "model")
    return folder / "model", folder / "photos"
