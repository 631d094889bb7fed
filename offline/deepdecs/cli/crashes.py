"""An error message when native code (Storm, a solver, an inference engine) crashes the process."""

import contextlib
import ctypes
import faulthandler
import os
import signal
from collections.abc import Iterator

_CAUSES = {
    signal.SIGSEGV: "a bad memory access, or too deep a recursion",
    signal.SIGBUS: "a bad memory access",
    signal.SIGFPE: "a division by zero",
    signal.SIGILL: "an instruction that this processor lacks",
    signal.SIGABRT: "it gave up, perhaps for want of memory",
}
_MESSAGES = {
    number.value: f"error: a native library crashed with {number.name} ({cause}). ".encode()
    + b"Set DEEPDECS_DEBUG=1 to see where.\n"
    for number, cause in _CAUSES.items()
}


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _report_and_exit(number: int) -> None:
    try:
        os.write(2, _MESSAGES[number])
    finally:
        os._exit(128 + number)  # as a shell reports a signal


@contextlib.contextmanager
def crashes_reported(*, with_stack: bool) -> Iterator[None]:
    """Within this block, a fatal signal prints one line and exits with 128 plus its number.

    A handler from Python's `signal` module would run only once the native code returned, which it never does, so ours
    is set through the C library. `faulthandler` goes in front of it, because it moves to a spare stack before it hands
    the signal on: the crash may be that the stack has run out.
    """
    if faulthandler.is_enabled():  # the caller, such as a test runner, reports crashes in its own way
        yield
        return
    set_handler = ctypes.CDLL(None).signal
    set_handler.argtypes, set_handler.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    previous = {number: set_handler(number, _report_and_exit) for number in _MESSAGES}
    with open(os.devnull, "w", encoding="ascii") as nowhere:
        faulthandler.enable(2 if with_stack else nowhere, all_threads=False)
        try:
            yield
        finally:
            faulthandler.disable()
            for number, handler in previous.items():
                set_handler(number, handler)
