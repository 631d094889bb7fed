"""Reading users' text files, and guarding output folders."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import chardet
import filelock

from deepdecs.limits import MAX_MODEL_BYTES
from deepdecs_ros.errors import InputError

LOCK = ".deepdecs.lock"
# What editors and spreadsheets write. Among all code pages, a file of numbers has too few letters to choose by.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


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


def encoding_of(path: Path, limit: int) -> str:
    """The encoding of a text file of at most `limit` bytes."""
    check_file(path, limit)
    with path.open("rb") as stream:
        start = stream.read(MAX_MODEL_BYTES).rstrip(b"\x1a")
    encoding = chardet.detect(start, max_bytes=MAX_MODEL_BYTES, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError(f"{path}: not a text file")
    return encoding


def read_text(path: Path) -> str:
    """A whole model, study or matrix file, without byte-order marks or the end-of-file mark of DOS."""
    return path.read_text(encoding_of(path, MAX_MODEL_BYTES), "replace").replace("\ufeff", "").rstrip("\x1a")


def natural_key(name: object) -> str:
    """Sorts day_2 before day_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))


def in_natural_order(files: Iterable[Path]) -> list[Path]:
    return sorted(files, key=natural_key)


def refuse_to_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    present = [path for path in inputs if path.exists()]
    for output in outputs:
        for path in present:
            if (output.exists() and output.samefile(path)) or path.resolve() in output.resolve().parents:
                raise InputError(f"{output}: writing it would change the input {path}; choose another place")


@contextlib.contextmanager
def locked(folder: Path | str | None) -> Iterator[None]:
    """One command at a time in an output folder. The lock is re-entrant, and ends with its process."""
    with contextlib.ExitStack() as stack:
        try:
            if folder:
                stack.enter_context(filelock.FileLock(Path(folder).resolve() / LOCK, timeout=0, is_singleton=True))
        except filelock.Timeout:
            raise InputError(
                f"{folder}: another deepdecs command is at work in this folder; "
                "wait for it to end, or choose another --out"
            ) from None
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{folder}: the output must be a folder") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
        yield
