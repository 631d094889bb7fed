"""Running one node as a process of its own."""

import gc
import signal
import sys

import rclpy
from rclpy.exceptions import ParameterException
from rclpy.signals import SignalHandlerOptions

from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.executor import PromptExecutor


def run(kind: type[ManagedNode], *, interrupted: int = 0) -> int:
    """Spin until Ctrl-C, SIGTERM or the end of the node's work. Returns the exit code."""
    signals: list[int] = []
    # rclpy's own handler ends the context at once, and the gate has a last stop command to send.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        code = _spin(kind(), signals)
    except ParameterException as error:
        print(f"error: {kind.NAME}: {error}", file=sys.stderr)
        code = 2
    # Launch repeats Ctrl-C, which would otherwise end the process badly while Python shuts down.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # A lifecycle node keeps its DDS participant until it is collected, and DDS threads that outlive main can crash.
    gc.unfreeze()
    gc.collect()
    rclpy.shutdown()
    return interrupted if code is None else code


def _spin(node: ManagedNode, signals: list[int]) -> int | None:
    executor = PromptExecutor()
    executor.add_node(node)
    node.start()
    gc.freeze()  # a full collection over all that has been imported would stall a decision
    while not signals and node.exit_code is None:
        executor.spin_once(timeout_sec=0.1)
    node.stop()
    executor.shutdown()
    node.destroy_node()
    return node.exit_code
