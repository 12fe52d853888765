"""COLMAP databases of any schema, read with SQLite alone, since pycolmap migrates the file that it opens."""

from __future__ import annotations

import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.view_graph.track_building import join_pairs
from gasfm_cli.io import findings
from gasfm_cli.io.base.assemble import ImageRecord, assemble_images
from gasfm_cli.io.base.cameras import checked_camera
from gasfm_cli.io.base.limits import check_size, cut_short
from gasfm_cli.io.colmap.database_rigs import columns_of, read_frames, read_priors
from gasfm_cli.io.colmap.sqlite_uri import sqlite_uri
from gasfm_cli.scene import Camera, Finding, Pairs, Tracks

PAIR_BASE = 2**31 - 1  # pair_id = PAIR_BASE * first + second
IGNORED_CONFIGS = (1, 7)  # COLMAP's two-view configurations DEGENERATE and WATERMARK
EPIPOLAR_CONFIGS = (2, 3)  # CALIBRATED and UNCALIBRATED, for which F is determined
NO_FUNDAMENTAL = np.full(9, np.nan, "<f8").tobytes()
MIN_RAW_MATCHES = 15  # as COLMAP asks of a verified pair; fewer are mostly chance


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Open it without changing the file or its folder. Pending changes in SQLite's journal are applied to a copy."""
    path = path.resolve()
    logs = [log for end in ("-wal", "-journal") if (log := Path(f"{path}{end}")).is_file() and log.stat().st_size]
    with tempfile.TemporaryDirectory() as folder:
        copies = [Path(shutil.copyfile(file, Path(folder) / file.name)) for file in (path, *logs)] if logs else []
        with closing(
            sqlite3.connect(sqlite_uri(copies[0]) if logs else f"{sqlite_uri(path)}?immutable=1", uri=True)
        ) as database:
            database.text_factory = lambda raw: raw.decode(errors="backslashreplace")
            yield database


def _matrix(path: Path, rows: int | None, columns: int, blob: bytes | None, dtype: str) -> np.ndarray:
    """The first two columns of a stored matrix."""
    if not rows:
        return np.zeros((0, 2), dtype)
    if columns < 2 or len(blob or b"") != 4 * rows * columns:
        raise cut_short(path, f"a matrix of {rows:,} x {columns}")
    return np.frombuffer(blob or b"", dtype).reshape(rows, columns)[:, :2]


def _read_pairs(path: Path, rows_of_pairs: Iterable[tuple], images: list[ImageRecord]) -> Pairs:
    """From rows of (pair_id, rows, cols, data, F)."""
    view_of = {image.image_id: i for i, image in enumerate(images)}
    found = []
    for pair_id, rows, columns, blob, fundamental in rows_of_pairs:
        a, b = (view_of.get(image_id) for image_id in divmod(pair_id, PAIR_BASE))
        if a is None or b is None:
            continue
        matches = _matrix(path, rows, columns, blob, "<u4")
        if matches[:, 0].max() >= len(images[a].keypoints) or matches[:, 1].max() >= len(images[b].keypoints):
            raise InputError(
                f"{path}: the matches of {images[a].name} and {images[b].name} refer to keypoints that do not exist. "
                "Match the images again."
            )
        is_whole = isinstance(fundamental, bytes) and len(fundamental) == len(NO_FUNDAMENTAL)
        found.append(((a, b), matches, fundamental if is_whole else NO_FUNDAMENTAL))
    found.sort(key=lambda pair: -len(pair[1]))
    return Pairs(
        views=np.array([views for views, _, _ in found], np.int64).reshape(-1, 2),
        matches=tuple(matches for _, matches, _ in found),
        fundamental=np.frombuffer(b"".join(fundamental for _, _, fundamental in found), "<f8").reshape(-1, 3, 3),
    )


def _best_pairs(
    path: Path, database: sqlite3.Connection, table: str, images: list[ImageRecord]
) -> tuple[Pairs, list[Finding]]:
    """The verified matches or, if there are none, the raw ones with a finding that says so."""
    fundamental = f"CASE WHEN config IN {EPIPOLAR_CONFIGS} THEN F END" if "F" in columns_of(database, table) else "NULL"
    is_usable = f"rows > 0 AND config NOT IN {IGNORED_CONFIGS}"
    query = f"SELECT pair_id, rows, cols, data, {fundamental} FROM {table} WHERE {is_usable}"
    pairs = _read_pairs(path, database.execute(query), images)
    if pairs.matches:
        return pairs, []
    pairs = _read_pairs(
        path, database.execute("SELECT pair_id, rows, cols, data, NULL FROM matches WHERE rows > 0"), images
    )
    if not pairs.matches:
        raise InputError(
            f"{path}: the database has keypoints, but no matches. Run `colmap exhaustive_matcher` or another matcher."
        )
    was_verified = database.execute(f"SELECT 1 FROM {table}").fetchone()
    kind = findings.MATCHES_ALL_REJECTED if was_verified else findings.MATCHES_NOT_VERIFIED
    pairs = replace(pairs.select(pairs.strength >= min(MIN_RAW_MATCHES, pairs.strength.max())), verified=False)
    return pairs, [kind(num_pairs=len(pairs.matches))]


def _table_of_geometries(path: Path, database: sqlite3.Connection) -> str:
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    table = "inlier_matches" if "inlier_matches" in tables else "two_view_geometries"
    if missing := {"cameras", "images", "keypoints", "matches", table} - tables:
        raise InputError(
            f"{path}: is not a COLMAP database: it lacks the tables {', '.join(sorted(missing))}. "
            "Give the database that `colmap feature_extractor` wrote."
        )
    if (
        "two_view_geometries" in tables
        and database.execute("SELECT 1 FROM two_view_geometries WHERE rows > 0").fetchone()
    ):
        return "two_view_geometries"  # also in an old database that a newer COLMAP has matched again
    return table


def _check_contents(path: Path, database: sqlite3.Connection, table: str) -> None:
    num_views, num_keypoints, num_verified = (
        int(database.execute(f"SELECT {total}").fetchone()[0])
        for total in ("count(*) FROM images", "total(rows) FROM keypoints", f"total(rows) FROM {table}")
    )
    num_matches = num_verified or int(database.execute("SELECT total(rows) FROM matches").fetchone()[0])
    check_size(path, num_views, num_keypoints, 16 * num_matches)
    if not num_views or not num_keypoints:
        raise InputError(
            f"{path}: the database has {num_views} images and no keypoints. Run `colmap feature_extractor`, "
            "then a matcher."
        )


def _read_cameras(path: Path, database: sqlite3.Connection) -> list[Camera]:
    prior = "prior_focal_length" if "prior_focal_length" in columns_of(database, "cameras") else "0"
    rows = database.execute(f"SELECT camera_id, model, width, height, params, {prior} FROM cameras")
    return [
        replace(
            checked_camera(path, camera_id, model, (width, height), np.frombuffer(params, "<f8").tolist()),
            known=False,
            has_focal_prior=bool(has_prior),
        )
        for camera_id, model, width, height, params, has_prior in rows
    ]


def _read_images(path: Path, database: sqlite3.Connection) -> list[ImageRecord]:
    query = (
        "SELECT image_id, name, camera_id, rows, cols, data "
        "FROM images LEFT JOIN keypoints USING (image_id) ORDER BY image_id"
    )
    return [
        ImageRecord(image_id, name, camera_id, _matrix(path, rows, columns, blob, "<f4").astype(np.float64))
        for image_id, name, camera_id, rows, columns, blob in database.execute(query)
    ]


def read_database(path: Path) -> Tracks:
    """The intrinsics in a database are guesses, from EXIF at best, so they count as unknown."""
    with opened(path) as database:
        table = _table_of_geometries(path, database)
        _check_contents(path, database, table)
        cameras = _read_cameras(path, database)
        images = _read_images(path, database)
        pairs, found = _best_pairs(path, database, table, images)
        image_ids = [image.image_id for image in images]
        frames, about_frames = read_frames(database, image_ids)
        priors, about_priors = read_priors(database, image_ids)
    found += [*about_frames, *about_priors]
    track_of_keypoint, refused = join_pairs(pairs, np.array([len(image.keypoints) for image in images]))
    if refused:
        found.append(findings.CONFLICTING_MATCHES(count=refused, num_matches=pairs.strength.sum()))
    tracks = assemble_images(path, cameras, images, track_of_keypoint)
    return replace(tracks, findings=(*tracks.findings, *found), pairs=pairs, frames=frames, priors=priors)
