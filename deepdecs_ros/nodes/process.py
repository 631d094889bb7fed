"""Running nodes as a process of their own."""

import gc
import sys
import time
from collections.abc import Callable, Sequence

import rclpy
from rclpy.exceptions import ParameterException
from rclpy.signals import SignalHandlerOptions

from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.ending import Ending
from deepdecs_ros.nodes.executor import PromptExecutor, Sideline

#: DDS may take one of its announcements, 3 s apart, to find a new process.
_DISCOVERY_SECONDS, _REPEAT_SECONDS = 7.0, 0.25
_REFUSED = 2


def run(kind: type[ManagedNode], *, interrupted: int = 0) -> int:
    """Spin one node until a signal, an unexpected error or the end of its work. Returns the exit code."""
    return run_together(kind.NAME, lambda: [kind()], interrupted=interrupted)


def run_together(name: str, make_nodes: Callable[[], Sequence[ManagedNode]], *, interrupted: int = 0) -> int:
    """Likewise for several, which end together."""
    ending = Ending()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        nodes = make_nodes()
    except ParameterException as error:
        print(f"error: {name}: {error}", file=sys.stderr)
        nodes = []
    if not nodes:
        return _end_refused(ending)
    executor = PromptExecutor()
    sidelines = [Sideline(node) for node in nodes if node.is_slow]
    try:
        _spin(nodes, executor, sidelines, ending)
    finally:
        ending.begin()
        # A node that hangs on its sideline cannot be stopped, and ends with the process.
        stuck = [sideline.node for sideline in sidelines if not sideline.stop()]
        for node in nodes:
            if node not in stuck:
                node.end()
    code = next((node.exit_code for node in nodes if node.exit_code is not None), interrupted)
    ending.settle(code)
    executor.shutdown()
    if not stuck:
        for node in nodes:
            node.destroy_node()
        rclpy.shutdown()
    return code


def _end_refused(ending: Ending) -> int:
    ending.begin()
    ending.settle(_REFUSED)
    gc.collect()  # the node that was half made holds a DDS participant
    rclpy.shutdown()
    return _REFUSED


def _spin(nodes: Sequence[ManagedNode], executor: PromptExecutor, sidelines: list[Sideline], ending: Ending) -> None:
    for node in nodes:
        if not node.is_slow:
            executor.add_node(node)
        node.start()
        if node.has_crashed:
            _await_audience(node, ending)
            return
    for sideline in sidelines:
        sideline.start()
    ending.wake = executor.wake
    gc.freeze()  # a full collection over all that has been imported would stall a decision
    try:
        while not ending.is_due and all(node.exit_code is None for node in nodes):
            executor.spin_once()
    except Exception as error:
        nodes[0].crash("running", error)


def _await_audience(node: ManagedNode, ending: Ending) -> None:
    """A node that crashes as it starts has not been discovered yet, so nobody would see why it went."""
    deadline, heard = time.monotonic() + _DISCOVERY_SECONDS, 0
    # The listener finds us a moment after we find it.
    while heard < 4 and time.monotonic() < deadline and not ending.is_due:
        heard += node.repeat_health()
        time.sleep(_REPEAT_SECONDS)
