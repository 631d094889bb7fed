"""Warnings, notes and progress. The library only emits them; the command line shows them on stderr."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar

#: Called with each amount of work done.
Advance = Callable[[float], None]

log = logging.getLogger("deepdecs")
#: Says which stage is running, which even a quiet command shows.
stage_log = log.getChild("stages")


@contextlib.contextmanager
def _silent(label: str, total: float) -> Iterator[Advance]:
    yield lambda _: None


#: What shows progress, given a label and the total. The command line sets it.
progress_display: ContextVar[Callable[[str, float], AbstractContextManager[Advance]]] = ContextVar(
    "progress_display", default=_silent
)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For side searches, whose notes and progress would repeat those of the main one."""
    token, disabled, log.disabled = progress_display.set(_silent), log.disabled, True
    try:
        yield
    finally:
        progress_display.reset(token)
        log.disabled = disabled


def progress(label: str, total: float) -> AbstractContextManager[Advance]:
    """Gives a function to call with each amount of work done."""
    return progress_display.get()(label, total)


def format_seconds(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.0f} s"
    return f"{round(seconds / 60)} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
