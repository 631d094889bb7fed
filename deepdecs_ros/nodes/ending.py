"""Being told to end: any of four signals, after which the process is gone within 5 s whatever it is doing."""

import contextlib
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable

from deepdecs_ros.nodes.exit_timer import exit_after

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
#: A thread gives up on the rest first. If it cannot run, since C code holds the interpreter, the kernel's alarm does.
_GIVE_UP_SECONDS, _ALARM_SECONDS = 4.0, 4.7


class Ending:
    """rclpy's own handler ends the context at once, and the gate has a last stop command to send."""

    def __init__(self) -> None:
        self.is_due = False
        #: Gets the main thread out of its wait.
        self.wake: Callable[[], None] = lambda: None
        self._code: int | None = None
        self._give_up_at = math.inf
        # Python runs a handler only between two of the main thread's steps, but writes to this pipe at once.
        self._reader, self._writer = os.pipe()
        os.set_blocking(self._writer, False)
        signal.set_wakeup_fd(self._writer, warn_on_full_buffer=False)
        for number in _SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves it
                signal.signal(number, lambda *_: None)
        threading.Thread(target=self._watch, name="ending", daemon=True).start()

    def begin(self) -> None:
        """The process is ending, by a signal or by itself."""
        self.wake = lambda: None
        # Launch repeats Ctrl-C, which would otherwise end the process badly while Python shuts down.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        os.write(self._writer, bytes([signal.SIGTERM]))

    def settle(self, code: int) -> None:
        """Nothing is left to do but to tidy up, so the process exits with `code` even if that hangs.

        It can: Fast DDS 2.14, as PyPI's wheels build it, spins for ever with the interpreter locked if a peer comes or
        goes at the moment that its participant is destroyed.
        """
        self._code = code
        exit_after(min(self._give_up_at - time.monotonic(), _GIVE_UP_SECONDS), code)
        with contextlib.suppress(OSError):  # the terminal may be gone
            sys.stdout.flush()

    def _watch(self) -> None:
        while os.read(self._reader, 1)[0] not in _SIGNALS:
            continue
        self.is_due, self._give_up_at = True, time.monotonic() + _GIVE_UP_SECONDS
        signal.setitimer(signal.ITIMER_REAL, _ALARM_SECONDS)
        self.wake()
        time.sleep(_GIVE_UP_SECONDS)
        try:
            if self._code is None:
                print(f"error: still busy {_GIVE_UP_SECONDS:g} s after being told to end", file=sys.stderr)
            sys.stdout.flush()
        finally:
            os._exit(1 if self._code is None else self._code)
