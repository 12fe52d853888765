"""For each stage from photos, the CPU time of the plain job at its heart, on this machine.

Matching can come in under its limit, since it compares only nearby features of a strong pair.
"""

from __future__ import annotations

import os
import resource
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.frontend.images.files import photo_path
from gasfm_cli.frontend.images.pixels import decode
from gasfm_cli.frontend.matching.nearest import Descriptors
from gasfm_cli.frontend.matching.sketch import DIMENSIONS, SKETCH_DIMENSIONS
from gasfm_cli.frontend.pairs.retrieval import NUM_WORDS
from gasfm_cli.frontend.settings import EFFORTS
from gasfm_cli.sfm.colmap.reconstruction import CeresOptions, adjust_model, quiet_colmap

NUM_TIMED = 8192  # descriptors, among which the rate of products is measured
LIBRARIES = "import zlib, numpy, cv2, pycolmap"


@dataclass(frozen=True)
class Limit:
    description: str
    cpu_seconds: float


def cpu_seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _cpu_seconds(job: Callable[[], object]) -> float:
    started = time.process_time()
    job()
    return time.process_time() - started


def _seconds_per_product() -> float:
    """Of two bytes, at the peak rate: in the search's kernel, among so many descriptors that nothing else counts."""
    descriptors = Descriptors.of(np.random.default_rng(0).integers(0, 90, (NUM_TIMED, DIMENSIONS), np.uint8))
    search = partial(descriptors.nearest_in, descriptors, np.arange(NUM_TIMED))
    return min(_cpu_seconds(search) for _ in range(5)) / (NUM_TIMED**2 * SKETCH_DIMENSIONS)


def _decoding(database: sqlite3.Connection, folder: Path, color: bool) -> float:
    """A JPEG is decoded at a reduced size where the features allow it."""
    total = 0.0
    for name, *size in database.execute("SELECT name, width, height FROM images JOIN cameras USING (camera_id)"):
        if path := photo_path(folder, name):
            total += _cpu_seconds(partial(decode, path, color=color, reduction=EFFORTS["medium"].reduction(size)))
    return total


def _one_adjustment_step(model: Path) -> float:
    one_step = CeresOptions(scale_px=1.0, max_iterations=1)
    with quiet_colmap():
        return _cpu_seconds(partial(adjust_model, pycolmap.Reconstruction(model), one_step))


def _importing() -> float:
    before = cpu_seconds_of_children()
    subprocess.run([sys.executable, "-c", LIBRARIES], env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=True)
    return cpu_seconds_of_children() - before


def measure_limits(model: Path, photos: Path) -> dict[str, Limit]:
    """By stage, for the output folder `model` of a run on the folder `photos`."""
    with closing(sqlite3.connect(model / "database.db")) as database:
        counts = dict(database.execute("SELECT image_id, rows FROM descriptors"))
        pairs = [pycolmap.pair_id_to_image_pair(pair) for (pair,) in database.execute("SELECT pair_id FROM matches")]
        in_grey = _decoding(database, photos, color=False)
        in_color = _decoding(database, photos, color=True)
    per_product = _seconds_per_product()
    word_products = sum(counts.values()) * NUM_WORDS * DIMENSIONS
    sketch_products = sum(counts[first] * counts[second] for first, second in pairs) * SKETCH_DIMENSIONS
    return {
        "features": Limit("decoding each photo in grey", in_grey),
        "pairs": Limit("the products of features and words at the peak rate", word_products * per_product),
        "matching": Limit("the products of all sketches of each pair at the peak rate", sketch_products * per_product),
        "align": Limit("decoding each photo in grey", in_grey),
        "colour": Limit("decoding each photo in colour", in_color),
        "the rest": Limit("one step of COLMAP's bundle adjustment", _one_adjustment_step(model)),
        "start-up": Limit("importing NumPy, OpenCV and pycolmap", _importing()),
    }
