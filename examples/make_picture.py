"""Draw the README's picture from an export of examples/photos: python examples/make_picture.py splat docs/photos.jpg"""

import sys
import zlib  # noqa: F401  Before pycolmap, which must not be loaded ahead of it.
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

VIEW = Rotation.from_euler("yx", [5, 19], degrees=True).as_matrix()
FRUSTUM = 0.22 * np.array([[0, 0, 0], [-4, -3, 7], [4, -3, 7], [4, 3, 7], [-4, 3, 7]]) / 3
STROKE = [1, 2, 3, 4, 1, 0, 2, 3, 0, 4]  # through all the edges of a frustum


def main(export: Path, picture: Path) -> None:
    model = pycolmap.Reconstruction(export / "sparse/0")
    figure, axes = plt.subplot_mosaic("abmm\ncdmm", figsize=(12, 4.5), layout="constrained")
    photos = sorted((export / "images").iterdir())
    for name, photo in zip("abcd", photos[::5], strict=False):
        axes[name].imshow(plt.imread(photo))
    xyz = np.array([point.xyz for point in model.points3D.values()]) @ VIEW.T
    colors = np.array([point.color for point in model.points3D.values()]) / 255
    far_first = np.argsort(-xyz[:, 2])
    axes["m"].scatter(*xyz[far_first, :2].T, c=colors[far_first], s=5, linewidths=0)
    for image in model.images.values():
        corners = (image.cam_from_world().inverse() * FRUSTUM) @ VIEW.T
        axes["m"].plot(*corners[STROKE, :2].T, color="#2b6cb0", linewidth=0.7)
    axes["m"].set(aspect="equal", xlim=(-4.2, 4.2), ylim=(3.6, -2.2))  # the ring; a few stray points lie beyond
    for own in axes.values():
        own.set_axis_off()
    figure.savefig(picture, dpi=110, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
