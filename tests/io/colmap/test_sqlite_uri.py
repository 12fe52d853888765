import sqlite3
import sys
from contextlib import closing
from pathlib import PureWindowsPath

import pytest

from gasfm_cli.io.colmap.sqlite_uri import sqlite_uri


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"C:\my data\a#1.db", "file:///C:/my%20data/a%231.db"),
        (r"\\nas\share\a.db", "file:////nas/share/a.db"),
        (r"\\?\C:\a.db", "file:///C:/a.db"),
        (r"\\?\UNC\nas\share\a.db", "file:////nas/share/a.db"),
    ],
)
def test_windows_paths_give_uris_with_no_host(path, uri):
    assert sqlite_uri(PureWindowsPath(path)) == uri


@pytest.mark.skipif(sys.platform == "win32", reason="there, two slashes do name a server")
def test_sqlite_opens_the_uri_of_an_odd_name_and_of_a_unc_path(tmp_path):
    path = tmp_path / "é 100%?#.db"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 7")
    for form in (path, PureWindowsPath(f"/{path}")):
        with closing(sqlite3.connect(f"{sqlite_uri(form)}?immutable=1", uri=True)) as database:
            assert database.execute("PRAGMA user_version").fetchone() == (7,)
