"""Reading users' text files, and guarding output folders."""

import codecs
import contextlib
import errno
import fcntl
import os
import re
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from deepdecs.feedback import log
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


def natural_key(name: object) -> str:
    """Sorts day_2 before day_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))


def in_natural_order(files: Iterable[Path]) -> list[Path]:
    return sorted(files, key=natural_key)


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


def refuse_to_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    present = [path for path in inputs if path.exists()]
    for output in outputs:
        for path in present:
            if (output.exists() and output.samefile(path)) or path.resolve() in output.resolve().parents:
                raise InputError(f"{output}: writing it would change the input {path}; choose another place")


LOCK = ".deepdecs.lock"
#: The folders that each thread holds, since one stage calls another.
_held: set[tuple[int, Path]] = set()


@contextlib.contextmanager
def locked(folder: Path | str | None) -> Iterator[None]:
    """Raises InputError if another process or thread is at work in the folder.

    The lock is the kernel's, on an open file. So it ends with its holder, however that dies.
    """
    holder = (threading.get_ident(), Path(folder or "").resolve())
    if not folder or holder in _held:
        yield
        return
    with _made_for_now(Path(folder)), _lock_file(Path(folder)):
        _held.add(holder)
        try:
            yield
        finally:
            _held.remove(holder)


@contextlib.contextmanager
def _made_for_now(folder: Path) -> Iterator[None]:
    """A command that fails before it writes anything leaves no folder behind."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: the output must be a folder")
    missing = [one for one in (folder, *folder.parents) if not one.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # it is not empty
            for one in missing:
                one.rmdir()


@contextlib.contextmanager
def _lock_file(folder: Path) -> Iterator[None]:
    descriptor = _acquire(folder / LOCK)
    try:
        yield
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                (folder / LOCK).unlink()
            os.close(descriptor)


def _acquire(path: Path) -> int | None:
    """The open lock file. None where there can be none, as in a folder that is read-only."""
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError as error:
            if os.access(path.parent, os.W_OK):
                raise InputError(f"{path}: cannot be opened, to lock its folder: {error.strerror}") from None
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"{path.parent}: another deepdecs command is at work in this folder; "
                    "wait for it to end, or choose another --out"
                ) from None
            log.warning(f"{path.parent}: cannot be locked ({error.strerror}), so run one command at a time in it")
            return None
        if os.fstat(descriptor).st_nlink:
            return descriptor
        os.close(descriptor)  # its holder removed it between our opening and locking it
