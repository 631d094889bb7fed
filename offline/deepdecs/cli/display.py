"""Showing the library's notes and progress on stderr: bars on a terminal, and a line now and then in a log."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator

from deepdecs.feedback import Advance, log, progress_display

_LOG_EVERY_SECONDS = 5.0


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar redirects stderr while it runs.
        print(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), file=sys.stderr)


def show_messages() -> None:
    """From now on, the library's notes and progress go to stderr."""
    log.handlers, log.propagate = [_Handler()], False
    log.setLevel(logging.INFO)
    progress_display.set(_bar if sys.stderr.isatty() else _lines)


@contextlib.contextmanager
def _bar(label: str, total: float) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bars:
        task = bars.add_task(f"  {label}", total=total)
        yield lambda amount: bars.advance(task, amount)


@contextlib.contextmanager
def _lines(label: str, total: float) -> Iterator[Advance]:
    done, shown_at = 0.0, time.monotonic()

    def advance(amount: float) -> None:
        nonlocal done, shown_at
        done += amount
        if time.monotonic() - shown_at > _LOG_EVERY_SECONDS:
            shown_at = time.monotonic()
            print(f"  {label}: {min(done / total, 1):.0%}", file=sys.stderr)

    print(f"  {label}", file=sys.stderr)
    yield advance
