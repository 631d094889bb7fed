"""The one place where a user's file becomes text."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from deepdecs.limits import MAX_MODEL_BYTES
from deepdecs_ros.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, limit: int) -> None:
    """Raise unless `path` is a file of at most `limit` bytes that can be opened."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a file")
        with path.open("rb") as stream:
            size = stream.seek(0, 2)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if size > limit:
        raise InputError(f"{path}: {size >> 20:,} MiB is past the limit of {limit >> 20:,} MiB")


def in_natural_order(files: Iterable[Path]) -> list[Path]:
    """By name, with day_2 before day_10."""
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))


def open_text(path: Path, limit: int) -> TextIO:
    """The file as text with Unix line ends. Without a byte-order mark it is UTF-8 or, failing that, Windows-1252."""
    check_file(path, limit)
    return path.open(encoding=_encoding(path), errors="replace")


def read_text(path: Path) -> str:
    """A whole model, study or matrix file, without byte-order marks or the end-of-file mark of DOS."""
    with open_text(path, MAX_MODEL_BYTES) as stream:
        return stream.read().replace("\ufeff", "").rstrip("\x1a")


def is_guessed(path: Path) -> bool:
    """Whether the file is in a code page, of which nothing tells which."""
    return _encoding(path) == "cp1252"


def _encoding(path: Path) -> str:
    """By its byte-order mark, or else by where its zero bytes lie, or else by whether all of it is valid UTF-8."""
    with path.open("rb") as stream:
        block = stream.read(1 << 20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        if b"\0" in block:
            # In UTF-16 every other byte of Latin text is zero. A binary file has zeros on both sides.
            even, odd = block[0::2].count(0), block[1::2].count(0)
            if max(even, odd) < len(block) / 4 or min(even, odd) > len(block) / 50:
                raise InputError(f"{path}: not a text file")
            return "utf-16-le" if odd > even else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = stream.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"
