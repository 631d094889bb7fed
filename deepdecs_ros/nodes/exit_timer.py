"""Ending the process with a chosen code, even while C code holds the interpreter.

No Python thread can run then, and a signal's default action gives no choice of code. A POSIX timer can call `_exit`
from a thread of libc's own.
"""

import ctypes

_CLOCK_MONOTONIC, _SIGEV_THREAD = 1, 2


class _Event(ctypes.Structure):
    """Linux's `sigevent`, with room to spare."""

    _fields_ = (
        ("argument", ctypes.c_void_p),
        ("signal", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("function", ctypes.c_void_p),
        ("rest", ctypes.c_char * 64),
    )


def exit_after(seconds: float, code: int) -> None:
    """Nothing is flushed. Where there is no such timer, it does nothing."""
    libc, timer = ctypes.CDLL(None), ctypes.c_void_p()
    if not hasattr(libc, "timer_create"):
        return
    event = _Event(argument=code, notify=_SIGEV_THREAD, function=ctypes.cast(libc["_exit"], ctypes.c_void_p))
    if libc.timer_create(_CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)) == 0:
        delay = divmod(max(round(seconds * 1e9), 1), 10**9)  # a delay of 0 would disarm it
        no_repeat = (0, 0)
        libc.timer_settime(timer, 0, (ctypes.c_long * 4)(*no_repeat, *delay), None)
