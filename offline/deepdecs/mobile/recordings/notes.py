"""What reading left out or assumed. The readers just warn; here their warnings are kept, and each is said once."""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from deepdecs.feedback import log
from deepdecs_ros.errors import InputError


@contextlib.contextmanager
def noting(paths: Sequence[Path], *, aloud: bool) -> Iterator[list[str]]:
    """Gives a list that holds the notes afterwards. They name files without their folders, as a bundle may."""
    warnings: list[str] = []
    notes: list[str] = []

    def hold_back(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            warnings.append(record.getMessage())
        return record.levelno != logging.WARNING

    disabled, level = log.disabled, log.level
    log.disabled = False  # the notes are part of the result, whether or not anyone listens
    log.setLevel(min(log.getEffectiveLevel(), logging.WARNING))
    log.addFilter(hold_back)
    try:
        yield notes
    except InputError:
        aloud = True  # they may explain it
        raise
    finally:
        log.removeFilter(hold_back)
        log.setLevel(level)
        log.disabled = disabled
        notes += _merged([_without_folders(warning, paths) for warning in warnings])
        for note in notes if aloud else ():
            log.warning(note)


def _without_folders(warning: str, paths: Sequence[Path]) -> str:
    path = next((path for path in paths if warning.startswith((f"{path}:", f"{path}/"))), None)
    return warning if path is None else path.resolve().name + warning.removeprefix(str(path))


def _merged(warnings: list[str]) -> list[str]:
    """Those that differ only in their file and their numbers become one."""
    alike: dict[str, list[str]] = {}
    for warning in warnings:
        alike.setdefault(re.sub(r"\d[\d,.]*", "", warning.partition(": ")[2] or warning), []).append(warning)
    return [first + (f" (and likewise {len(rest)} more time(s))" if rest else "") for first, *rest in alike.values()]
