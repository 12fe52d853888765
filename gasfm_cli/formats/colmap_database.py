"""COLMAP databases of any schema, read with SQLite alone, since pycolmap migrates the file that it opens."""

from __future__ import annotations

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.formats.assemble import ImageRecord, assemble_images
from gasfm_cli.formats.cameras import checked_camera
from gasfm_cli.formats.limits import check_size, cut_short
from gasfm_cli.geometry.matches import join_matches
from gasfm_cli.scene import Tracks

PAIR_BASE = 2**31 - 1  # pair_id = PAIR_BASE * first + second
DEGENERATE, WATERMARK = 1, 7  # two-view configurations whose matches say nothing about the scene


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Without touching the file or its folder. Changes that still wait in a log are applied to a copy."""
    path = path.resolve()
    logs = [log for end in ("-wal", "-journal") if (log := Path(f"{path}{end}")).is_file() and log.stat().st_size]
    with tempfile.TemporaryDirectory() as folder:
        copies = [Path(shutil.copyfile(file, Path(folder) / file.name)) for file in (path, *logs)] if logs else []
        with closing(
            sqlite3.connect(copies[0].as_uri() if logs else f"{path.as_uri()}?immutable=1", uri=True)
        ) as database:
            database.text_factory = lambda raw: raw.decode(errors="backslashreplace")
            yield database


def _matrix(path: Path, rows: int, columns: int, blob: bytes | None, dtype: str) -> np.ndarray:
    """The first two columns of a stored matrix."""
    if rows and (columns < 2 or len(blob or b"") != 4 * rows * columns):
        raise cut_short(path, f"a matrix of {rows:,} x {columns}")
    return np.frombuffer(blob or b"", dtype).reshape(rows, columns)[:, :2] if rows else np.zeros((0, 2), dtype)


def _verified_matches(path: Path, database: sqlite3.Connection, table: str, images: list[ImageRecord]) -> np.ndarray:
    """(num_matches, 2) indices into the images' keypoints end to end, from the strongest pair to the weakest."""
    counts = np.array([len(image.keypoints) for image in images])
    view_of, first_keypoint, pairs = (
        {image.image_id: i for i, image in enumerate(images)},
        np.cumsum(counts) - counts,
        [],
    )
    query = (
        f"SELECT pair_id, rows, cols, data FROM {table} WHERE rows > 0 AND config NOT IN ({DEGENERATE}, {WATERMARK})"
    )
    for pair_id, rows, columns, blob in database.execute(query):
        if all(image_id in view_of for image_id in divmod(pair_id, PAIR_BASE)):
            views, matches = [view_of[i] for i in divmod(pair_id, PAIR_BASE)], _matrix(path, rows, columns, blob, "<u4")
            if (matches >= counts[views]).any():
                names = " and ".join(images[i].name for i in views)
                raise InputError(
                    f"{path}: the matches of {names} refer to keypoints that are not there. Match the images again."
                )
            pairs.append(matches + first_keypoint[views])
    if not pairs:
        matched = database.execute("SELECT count(*) FROM matches WHERE rows > 0").fetchone()[0]
        problem, remedy = (
            (
                f"{matched} matched pairs, but none is verified",
                "`colmap geometric_verifier`, or `colmap exhaustive_matcher`",
            )
            if matched
            else ("keypoints, but no matches", "`colmap exhaustive_matcher` or another matcher")
        )
        raise InputError(f"{path}: the database has {problem}. Run {remedy}.")
    return np.concatenate(sorted(pairs, key=len, reverse=True))


def read_database(path: Path) -> Tracks:
    """The intrinsics in a database are guesses, from EXIF at best, so they count as unknown."""
    with _opened(path) as database:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        table = "inlier_matches" if "inlier_matches" in tables else "two_view_geometries"
        if missing := {"cameras", "images", "keypoints", "matches", table} - tables:
            raise InputError(f"{path}: is not a COLMAP database: it lacks the tables {', '.join(sorted(missing))}.")
        if (
            table == "inlier_matches"
            and "two_view_geometries" in tables
            and database.execute("SELECT 1 FROM two_view_geometries WHERE rows > 0").fetchone()
        ):
            table = "two_view_geometries"  # an old database that a newer COLMAP has matched again
        num_views, num_keypoints, num_matches = (
            int(database.execute(f"SELECT {total}").fetchone()[0])
            for total in ("count(*) FROM images", "total(rows) FROM keypoints", f"total(rows) FROM {table}")
        )
        check_size(path, num_views, num_keypoints, 16 * num_matches)
        if not num_views or not num_keypoints:
            raise InputError(
                f"{path}: the database has {num_views} images and no keypoints. Run `colmap feature_extractor`, "
                "then a matcher."
            )
        cameras = [
            replace(
                checked_camera(path, camera_id, model, (width, height), np.frombuffer(params, "<f8").tolist()),
                known=False,
            )
            for camera_id, model, width, height, params in database.execute(
                "SELECT camera_id, model, width, height, params FROM cameras"
            )
        ]
        query = (
            "SELECT image_id, name, camera_id, rows, cols, "
            "data FROM images LEFT JOIN keypoints USING (image_id) ORDER BY image_id"
        )
        images = [
            ImageRecord(image_id, name, camera_id, _matrix(path, rows, columns, blob, "<f4").astype(np.float64))
            for image_id, name, camera_id, rows, columns, blob in database.execute(query)
        ]
        matches = _verified_matches(path, database, table, images)
    view_of_keypoint = np.repeat(np.arange(len(images)), [len(image.keypoints) for image in images])
    track_of_keypoint, refused = join_matches(matches, view_of_keypoint, len(images))
    tracks = assemble_images(path, cameras, images, track_of_keypoint)
    note = f"Left out {refused:,} of {len(matches):,} matches, which would have put a track twice into one image."
    return replace(tracks, notes=(*tracks.notes, note)) if refused else tracks
