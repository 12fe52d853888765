"""The one place where text is decoded and numbers are parsed."""

from __future__ import annotations

import bz2
import codecs
import gzip
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.limits import check_size

MAX_TEXT_COMPRESSION = 200  # tracks as text pack about 5 to 1
MAX_PREAMBLE = 2**17  # characters at the start of a file by which its format is recognised
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)  # with either decimal mark
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_REPLACEMENTS = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": ""}
_IN_NUMBERS = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " "})


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is bzip2 or gzip."""
    packed_size = path.stat().st_size
    check_size(path, unpacked_bytes=packed_size)
    with path.open("rb") as file:
        magic = file.read(3)
    if magic != b"BZh" and magic[:2] != b"\x1f\x8b":
        return path.read_bytes()
    content = bytearray()
    with (bz2.open if magic == b"BZh" else gzip.open)(path) as packed:
        while chunk := packed.read(2**22):
            content += chunk
            check_size(path, unpacked_bytes=len(content))
            if len(content) > MAX_TEXT_COMPRESSION * packed_size + 2**24:
                raise InputError(
                    f"{path}: unpacks to over {MAX_TEXT_COMPRESSION} times its size, which is too much for a file of "
                    "tracks. Check the file; if it is right, unpack it first."
                )
    return bytes(content)


def _detected_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for zeros, others, encoding in ((head[1::2], head[0::2], "utf-16-le"), (head[0::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def read_text(path: Path, encoding: str | None = None) -> str:
    """With newlines as \\n. If no encoding is known, bytes that are not UTF-8 are kept for `checked_name` to refuse."""
    content = read_bytes(path)
    detected = _detected_encoding(content)
    try:
        text = content.decode(detected or encoding or "utf-8", "strict" if detected or encoding else "surrogateescape")
    except LookupError as error:
        raise InputError(
            f"--encoding: '{encoding}' is not a text encoding. Use a name such as cp1252 or shift_jis."
        ) from error
    except UnicodeError as error:
        raise InputError(
            f"{path}: is not valid {detected or encoding} text, or is cut short. Save it as UTF-8."
        ) from error
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    return text


def parse_json(path: Path, text: str) -> Any:  # noqa: ANN401  whatever the file holds
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON, or is cut short ({error}). Correct it.") from error


def read_json(path: Path) -> Any:  # noqa: ANN401
    return parse_json(path, read_text(path))


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered and stripped lines, without comments and empty ones."""
    stripped = (line.strip() for line in text.split("\n"))
    return ((number, line) for number, line in enumerate(stripped, 1) if line and not line.startswith("#"))


def first_line(text: str) -> str:
    """The first line that is neither a comment nor empty."""
    return next(content_lines(text[:MAX_PREAMBLE]), (0, ""))[1]


def checked_name(path: Path, line: int, name: str) -> str:
    """A code page cannot be told from the bytes, and a wrong guess would rename the image."""
    if re.search("[\udc80-\udcff]", name):
        shown = name.encode("utf-8", "surrogateescape").decode("ascii", "backslashreplace")
        raise InputError(
            f"{path}: line {line}: the name '{shown}' is not valid UTF-8. "
            "Give the file's encoding, as in --encoding cp1252, or save it as UTF-8."
        )
    return name


def plain_number(word: str) -> str:
    return word if word.isascii() else word.translate(_IN_NUMBERS).strip()


def as_number(word: str) -> float:
    """With a decimal point or a decimal comma. NaN if the word is not a number."""
    word = plain_number(word)
    return float(word.replace(",", ".")) if NUMBER.fullmatch(word) else np.nan


def natural_key(name: str) -> tuple[str, str]:
    """Sorts `2.jpg` before `10.jpg`, and a time of 1.25 before one of 1.5."""
    if re.fullmatch(r"[0-9]{1,25}\.[0-9]{1,25}", name):
        whole, fraction = name.split(".")
        return f"{whole.zfill(20)}.{fraction.ljust(20, '0')}", name
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name


def parse_numbers(text: str) -> np.ndarray:
    """Numbers between white space. Raises ValueError, which names the word, if one is not a number."""
    text = plain_number(text)
    try:
        return np.fromstring(text, sep=" ") if text.strip() else np.zeros(0)
    except ValueError:
        for word in re.finditer(r"\S+", text):
            try:
                np.fromstring(word[0], sep=" ")
            except ValueError:
                raise ValueError(f"{word[0][:40]!r} is not a number") from None
        raise
