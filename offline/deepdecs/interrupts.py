"""Ending a command on Ctrl-C while native code runs: Python raises KeyboardInterrupt only once that has returned."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator

_GRACE_SECONDS = 3.0
_SHOW_CURSOR = b"\x1b[?25h\n"
_running: list[None] = []


@contextlib.contextmanager
def abandonable() -> Iterator[None]:
    """Marks a computation that leaves nothing to clean up if the process ends in the middle of it."""
    _running.append(None)
    try:
        yield
    finally:
        _running.pop()


@contextlib.contextmanager
def ending_on_ctrl_c(exit_code: int) -> Iterator[None]:
    """Ends the process if an `abandonable` computation is still running a few seconds after Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield
        return
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    finished = threading.Event()

    def watch() -> None:
        with open(reader, "rb", buffering=0) as signals:
            while (number := signals.read(1)) and number[0] != signal.SIGINT:
                pass
            due = time.monotonic() + _GRACE_SECONDS
            while not finished.wait(0.1):
                if _running and time.monotonic() > due:
                    os.write(2, _SHOW_CURSOR if sys.stderr.isatty() else b"")
                    os._exit(exit_code)

    previous = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        finished.set()
        os.close(writer)
