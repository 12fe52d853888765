"""Rendered photos and video with known poses, and ways to save and score them."""

import sqlite3
from contextlib import closing
from functools import cache

import av
import cv2
import numpy as np
import pillow_heif
import pycolmap
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from examples.render import castle, orbit, render
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Reference

pillow_heif.register_heif_opener()

CAMERA = pycolmap.Camera(model="SIMPLE_RADIAL", width=400, height=300, params=[380, 200, 150, -0.05])
POSES = orbit(10, 120)
NAMES = [f"{i}.jpg" for i in range(10)]
PLACE = {
    GPS.GPSLatitude: (33.0, 30.0, 0.0),
    GPS.GPSLatitudeRef: "S",
    GPS.GPSLongitude: (70.0, 45.0, 0.0),
    GPS.GPSLongitudeRef: "W",
    GPS.GPSAltitude: 520.0,
}
# What a camera stores, so that a viewer that follows the orientation tag shows the picture as it was.
STORED = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}


def shoot(poses, camera=CAMERA):
    return [render(castle(), camera, *pose) for pose in zip(poses.rotations, poses.centres, strict=True)]


@cache
def shots():
    return shoot(POSES)


def with_a_faint_last_one(pictures):
    """It has too little contrast for any of the first features."""
    return [*pictures[:-1], (120 + 0.04 * pictures[-1]).round().astype(np.uint8)]


def save(pixels, path, orientation=None, tags=None, gps=None):
    """`pixels` are upright."""
    image, exif = Image.fromarray(pixels), Image.Exif()
    if orientation:
        exif[Base.Orientation] = orientation
        image = image.transpose(STORED[orientation]) if orientation > 1 else image
    if tags:
        exif[IFD.Exif] = tags
    if gps:
        exif[IFD.GPSInfo] = gps
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {} if path.suffix.lower().startswith(".tif") else {"quality": 92}
    image.save(path, Image.registered_extensions().get(path.suffix.lower(), "JPEG"), exif=exif.tobytes(), **options)
    return path


def save_all(folder, pictures=None, **keywords):
    for i, pixels in enumerate(pictures or shots()):
        save(pixels, folder / f"{i}.jpg", **keywords)
    return folder


def save_video(path, pictures, rotation=0):
    """`pictures` are upright; players turn the stored ones by `rotation` degrees counter-clockwise."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=30, options={"qmax": "3"})
        stream.height, stream.width = np.rot90(pictures[0], rotation // 90).shape[:2]
        stream.set_display_rotation(rotation)
        for pixels in pictures:
            stored = np.ascontiguousarray(np.rot90(pixels, -rotation // 90))
            container.mux(stream.encode(av.VideoFrame.from_ndarray(stored, "rgb24")))
        container.mux(stream.encode())
    return path


def pan(offsets_px):
    """Frames of a camera that slides along a wall."""
    wall = cv2.resize(np.random.default_rng(0).integers(0, 256, (20, 300, 3), np.uint8), (1800, 120))
    return [wall[:, offset : offset + 160].copy() for offset in offsets_px]


def score(folder, poses=POSES, names=NAMES):
    return compare(read_reference(folder), Reference(poses, np.arange(1, len(names) + 1), tuple(names)))


def found(report, code):
    """The report's findings with this code."""
    return [finding for finding in report.findings if finding.code == code]


def rows(database, query):
    has_log = database.with_name(f"{database.name}-wal").exists()
    mode = "mode=ro" if has_log else "immutable=1"  # which leaves no files beside the database
    with closing(sqlite3.connect(f"{database.as_uri()}?{mode}", uri=True)) as connection:
        return connection.execute(query).fetchall()


def matches_in(database):
    tables = ("keypoints", "descriptors", "matches", "two_view_geometries")
    return {table: sorted(rows(database, f"SELECT * FROM {table}")) for table in tables}


def content(folder):
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in folder.rglob("*")}
