"""One command at a time in an output folder."""

import contextlib
import errno
import fcntl
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from deepdecs.feedback import log
from deepdecs_ros.errors import InputError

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
