"""Paths as SQLite's `file:` URIs."""

from __future__ import annotations

import os
from pathlib import PurePath, PureWindowsPath
from urllib.parse import quote


def sqlite_uri(path: PurePath) -> str:
    """The URI of an absolute path, with no host.

    `Path.as_uri` makes the server of a UNC path the host, which SQLite refuses. It takes `file:////server/share`.
    """
    text = path.as_posix()
    if isinstance(path, PureWindowsPath):
        if text.upper().startswith("//?/UNC/"):  # the long form of a UNC path
            text = "//" + text[len("//?/UNC/") :]
        text = text.removeprefix("//?/")
    rooted = text if text.startswith("/") else f"/{text}"  # a drive letter
    return "file://" + quote(os.fsencode(rooted), safe="/:")
