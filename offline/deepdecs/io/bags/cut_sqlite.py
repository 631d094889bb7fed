"""A sound copy of a sqlite3 bag whose recorder did not close it. SQLite mends a file in place, so it gets a copy."""

import contextlib
import shutil
import sqlite3
import struct
from pathlib import Path

_JOURNALS = ("-wal", "-journal")
_HEADER_BYTES, _BLOCK_BYTES = 100, 4096


def journals(file: Path) -> list[Path]:
    """The files beside it that hold what was not yet written into it."""
    beside = (file.with_name(file.name + ending) for ending in _JOURNALS)
    return [journal for journal in beside if journal.is_file() and journal.stat().st_size]


def is_short(file: Path) -> bool:
    """Whether it has fewer pages than its header says, or ends in a block that was never written."""
    with file.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        stream.seek(max(file.stat().st_size - _BLOCK_BYTES, 0))
        is_blank = not any(stream.read())
    if len(header) < _HEADER_BYTES or is_blank:
        return True
    page_bytes, pages = struct.unpack_from(">H10xI", header, 16)
    return bool(file.stat().st_size < pages * (65536 if page_bytes == 1 else page_bytes))


def mended_copy(file: Path, folder: Path) -> tuple[Path, bool]:
    """The copy in `folder`, with its journals merged, and whether it holds all that the file ever held."""
    copy = folder / "copy.db3"
    for source in (file, *journals(file)):
        shutil.copyfile(source, folder / (copy.name + source.name.removeprefix(file.name)))
    with contextlib.suppress(sqlite3.DatabaseError), contextlib.closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA journal_mode = DELETE")
        if database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
            return copy, True
    return _readable_rows(copy, folder / "rows.db3"), False


def _readable_rows(damaged: Path, target: Path) -> Path:
    """Each table, up to its first page that is lost."""
    with damaged.open("r+b") as stream:  # half a page would be read as if the rest were zeros
        page_bytes = int.from_bytes(stream.read(18)[16:]) or 1
        stream.truncate(damaged.stat().st_size // page_bytes * page_bytes)
    with contextlib.closing(sqlite3.connect(damaged)) as old, contextlib.closing(sqlite3.connect(target)) as new:
        old.execute("PRAGMA writable_schema = ON")  # SQLite then opens a file that is shorter than it says
        tables = old.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table'").fetchall()
        for name, definition in tables:
            if name in ("schema", "topics", "message_definitions", "messages"):
                new.execute(definition)
                with contextlib.suppress(sqlite3.DatabaseError):
                    for row in old.execute(f"SELECT * FROM {name}"):
                        new.execute(f"INSERT INTO {name} VALUES ({', '.join('?' * len(row))})", row)
        new.commit()
    return target
