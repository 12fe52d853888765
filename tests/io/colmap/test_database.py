"""COLMAP databases."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from gasfm_cli import read_tracks
from tests.io.findings import figures
from tests.io.samples import TRACKS
from tests.scenes import (
    write_database,
)


def test_database_with_a_pending_log_is_read_whole_and_left_alone(tmp_path):
    path = write_database(tmp_path / "d.db", TRACKS)
    with closing(sqlite3.connect(path)) as writer:
        writer.executescript("PRAGMA journal_mode = WAL; UPDATE images SET name = 'late.jpg' WHERE image_id = 1")
        before = path.read_bytes()
        assert read_tracks(path).names[0] == "late.jpg"
        assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("statement", "code"),
    [
        ("DELETE FROM two_view_geometries", "matches-not-verified"),
        ("UPDATE two_view_geometries SET rows = 0, config = 1", "matches-all-rejected"),
    ],
)
def test_raw_matches_are_used_and_reported_where_none_is_verified(tmp_path, statement, code):
    path = write_database(tmp_path / "d.db", TRACKS)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("INSERT INTO matches SELECT pair_id, rows, cols, data FROM two_view_geometries")
        database.execute(statement)
    tracks = read_tracks(path)
    assert not tracks.pairs.verified
    assert figures(tracks, code) == {"num_pairs": len(tracks.pairs.matches)}


def test_a_match_that_would_merge_two_tracks_is_left_out_and_reported(tmp_path):
    path = write_database(tmp_path / "d.db", TRACKS)
    num_matches = read_tracks(path).pairs.strength.sum()
    with closing(sqlite3.connect(path)) as database, database:
        pair_id, blob = database.execute("SELECT pair_id, data FROM two_view_geometries").fetchone()
        matches = np.frombuffer(blob, "<u4").reshape(-1, 2)
        wrong_match = np.array([matches[0, 0], matches[1, 1]], "<u4").tobytes()
        update = "UPDATE two_view_geometries SET rows = rows + 1, data = ? WHERE pair_id = ?"
        database.execute(update, (blob + wrong_match, pair_id))
    assert figures(read_tracks(path), "conflicting-matches") == {"count": 1, "num_matches": num_matches + 1}
