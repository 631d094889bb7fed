"""Running nodes as a process, which ends within 5 s of a signal whatever it is doing."""

import contextlib
import ctypes
import gc
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence

import rclpy
from rclpy.exceptions import ParameterException
from rclpy.signals import SignalHandlerOptions

from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.executor import PromptExecutor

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
    """Exit with `code` even while C code holds the GIL: a POSIX timer calls `_exit` from a thread of libc's own.

    Nothing is flushed. Where there is no such timer, it does nothing.
    """
    libc, timer = ctypes.CDLL(None), ctypes.c_void_p()
    if not hasattr(libc, "timer_create"):
        return
    event = _Event(argument=code, notify=_SIGEV_THREAD, function=ctypes.cast(libc["_exit"], ctypes.c_void_p))
    if libc.timer_create(_CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)) == 0:
        delay = divmod(max(round(seconds * 1e9), 1), 10**9)  # a delay of 0 would disarm it
        no_repeat = (0, 0)
        libc.timer_settime(timer, 0, (ctypes.c_long * 4)(*no_repeat, *delay), None)


_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
#: A thread gives up on the rest first. If it cannot run, since C code holds the interpreter, the kernel's alarm does.
_GIVE_UP_SECONDS, _ALARM_SECONDS = 4.0, 4.7


class ShutdownSignal:
    """rclpy's own handler ends the context at once, and the gate has a last stop command to send."""

    def __init__(self) -> None:
        self.is_requested = False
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
        threading.Thread(target=self._watch, name="shutdown", daemon=True).start()

    def begin(self) -> None:
        """The process is ending, by a signal or by itself."""
        self.wake = lambda: None
        # Launch repeats Ctrl-C, which would otherwise end the process badly while Python shuts down.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        os.write(self._writer, bytes([signal.SIGTERM]))

    def guarantee_exit(self, code: int) -> None:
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
        self.is_requested, self._give_up_at = True, time.monotonic() + _GIVE_UP_SECONDS
        signal.setitimer(signal.ITIMER_REAL, _ALARM_SECONDS)
        self.wake()
        time.sleep(_GIVE_UP_SECONDS)
        try:
            if self._code is None:
                print(f"error: still busy {_GIVE_UP_SECONDS:g} s after being told to end", file=sys.stderr)
            sys.stdout.flush()
        finally:
            os._exit(1 if self._code is None else self._code)


_STOP_SECONDS = 1.0


class NodeThread:
    """Spins one node in a thread of its own."""

    def __init__(self, node: ManagedNode) -> None:
        self.node, self._is_wanted = node, True
        self._executor = PromptExecutor(context=node.context)
        self._executor.add_node(node)
        self._thread = threading.Thread(target=self._spin, name=node.get_name(), daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> bool:
        """False if the node is stuck in a callback."""
        self._is_wanted = False
        self._executor.wake()
        if self._thread.is_alive():
            self._thread.join(_STOP_SECONDS)
        return not self._thread.is_alive() and bool(self._executor.shutdown())

    def _spin(self) -> None:
        try:
            while self._is_wanted:
                self._executor.spin_once()
        except Exception as error:
            self.node.crash("running", error)


#: DDS may take one of its announcements, 3 s apart, to find a new process.
_DISCOVERY_SECONDS, _REPEAT_SECONDS = 7.0, 0.25
_REFUSED = 2


def run(kind: type[ManagedNode], *, interrupted: int = 0) -> int:
    """Spin one node until a signal, an unexpected error or the end of its work. Returns the exit code."""
    return run_together(kind.NAME, lambda: [kind()], interrupted=interrupted)


def run_together(name: str, make_nodes: Callable[[], Sequence[ManagedNode]], *, interrupted: int = 0) -> int:
    """Likewise for several, which end together."""
    shutdown = ShutdownSignal()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        nodes = make_nodes()
    except ParameterException as error:
        print(f"error: {name}: {error}", file=sys.stderr)
        nodes = []
    if not nodes:
        return _end_refused(shutdown)
    executor = PromptExecutor()
    threads = [NodeThread(node) for node in nodes if node.is_slow]
    try:
        _spin(nodes, executor, threads, shutdown)
    finally:
        shutdown.begin()
        # A node that hangs in its thread cannot be stopped, and ends with the process.
        stuck = [thread.node for thread in threads if not thread.stop()]
        for node in nodes:
            if node not in stuck:
                node.end()
    code = next((node.exit_code for node in nodes if node.exit_code is not None), interrupted)
    shutdown.guarantee_exit(code)
    executor.shutdown()
    if not stuck:
        for node in nodes:
            node.destroy_node()
        rclpy.shutdown()
    return code


def _end_refused(shutdown: ShutdownSignal) -> int:
    shutdown.begin()
    shutdown.guarantee_exit(_REFUSED)
    gc.collect()  # the node that was half made holds a DDS participant
    rclpy.shutdown()
    return _REFUSED


def _spin(
    nodes: Sequence[ManagedNode], executor: PromptExecutor, threads: list[NodeThread], shutdown: ShutdownSignal
) -> None:
    for node in nodes:
        if not node.is_slow:
            executor.add_node(node)
        node.start()
        if node.has_crashed:
            _await_diagnostics_subscriber(node, shutdown)
            return
    for thread in threads:
        thread.start()
    shutdown.wake = executor.wake
    gc.freeze()  # a full collection over all that has been imported would stall a decision
    try:
        while not shutdown.is_requested and all(node.exit_code is None for node in nodes):
            executor.spin_once()
    except Exception as error:
        nodes[0].crash("running", error)


def _await_diagnostics_subscriber(node: ManagedNode, shutdown: ShutdownSignal) -> None:
    """A node that crashes as it starts has not been discovered yet, so nobody would see why it went."""
    deadline, heard = time.monotonic() + _DISCOVERY_SECONDS, 0
    # The listener finds us a moment after we find it.
    while heard < 4 and time.monotonic() < deadline and not shutdown.is_requested:
        heard += node.repeat_health()
        time.sleep(_REPEAT_SECONDS)
