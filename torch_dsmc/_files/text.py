"""Read a small text file as people save it, and numbers as they type them."""

import codecs
import math
import os
import re
from collections.abc import Callable
from typing import Any

# SPARTA's largest parameter files have a few kB. Its dump of a million cells has some tens of MB.
MAX_BYTES = 4 * 2**20
MAX_TABLE_BYTES = 64 * 2**20

FilePath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def read_lines(path: FilePath, limit: int = MAX_BYTES) -> list[str]:
    return lines_of(path, read_bytes(path, limit))


def read_bytes(path: FilePath, limit: int, opener: Callable[..., Any] = open) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, got {path!r}.")
    with opener(path, "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(
            f"{path}: the file is larger than the limit of {limit // 2**20} MiB. Check that it is "
            "the right file, or keep only the part that you need."
        )
    return data


def lines_of(path: FilePath, data: bytes) -> list[str]:
    text = _decode(data).rstrip("\0")
    if "\0" in text:
        raise ValueError(f"{path}: this is not a text file. Save it as plain text.")
    return re.split(r"\r\r?\n|\r|\n", text.translate(_INVISIBLE))


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if encoding:
        return data.decode(encoding, errors="replace")
    return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    """What is not UTF-8 is taken for Windows' western code page, in which Excel saves."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def to_number(field: str) -> float | None:
    """A finite number, with a Fortran D exponent or a typographic minus; else None."""
    field = field.replace("\N{MINUS SIGN}", "-")
    if len(field) > 100 or not _NUMBER.fullmatch(field):
        return None
    value = float(field.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def shown(field: str) -> str:
    return repr(field if len(field) <= 40 else field[:40] + "...")
