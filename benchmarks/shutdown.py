"""Whether the drive always gets its zero, and the gate always ends, on a machine whose cores are all busy."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist, Vector3
from lifecycle_msgs.srv import ChangeState
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

from benchmarks.deployment import spin
from benchmarks.workbench import ROOT, Figure
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import gate, messages
from deepdecs_ros.nodes.executor import PromptExecutor

_BUNDLE = ROOT / "test" / "format1" / "out" / "controller.bundle"
_ROUNDS, _GATES = 40, 5
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT)
_PATIENCE_SECONDS, _MOST_SECONDS = 60.0, 5.0


def _run_gate(namespace: str) -> None:
    # So patient that only its ending can make it stop the robot.
    sys.argv[1:] = [
        "--ros-args",
        "-r",
        f"__ns:={namespace}",
        "-p",
        f"bundle:={_BUNDLE}",
        "-p",
        "decision_timeout:=60.0",
    ]
    sys.exit(gate.main())


class _Robot:
    """Round one gate: a controller that says go, a planner, and two drives, of which one is best-effort."""

    def __init__(self, node: Node, namespace: str) -> None:
        self.namespace, self.speeds = namespace, [0.0, 0.0]
        self._go = messages.decision_message(Decision(Bundle.load(_BUNDLE).id, 0, "go", safe=False))
        self._decisions = node.create_publisher(DiagnosticArray, f"{namespace}/decision", 10)
        self._commands = node.create_publisher(Twist, f"{namespace}/cmd_vel_in", 10)
        self._transitions = node.create_client(ChangeState, f"{namespace}/gate/change_state")
        node.create_subscription(Twist, f"{namespace}/cmd_vel", lambda twist: self._hear(0, twist), 10)
        node.create_subscription(
            Twist, f"{namespace}/cmd_vel", lambda twist: self._hear(1, twist), qos_profile_sensor_data
        )

    def _hear(self, drive: int, twist: Twist) -> None:
        self.speeds[drive] = twist.linear.x

    def ask(self) -> None:
        self._decisions.publish(self._go)
        self._commands.publish(Twist(linear=Vector3(x=0.5)))

    def change_state(self, label: str) -> None:
        request = ChangeState.Request()
        request.transition.label = label
        self._transitions.wait_for_service(_PATIENCE_SECONDS)
        self._transitions.call_async(request)


@contextlib.contextmanager
def _all_cores_busy() -> Iterator[None]:
    spare = round((os.cpu_count() or 1) - os.getloadavg()[0])
    burners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(spare)]
    try:
        yield
    finally:
        for burner in burners:
            burner.kill()
            burner.wait()


def last_zero(folder: Path) -> Iterator[Figure]:
    """In each round new gates drive, are deactivated, drive again, and then get a signal all at once."""
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload([__name__])  # importing would be most of the work
    rclpy.init()
    node, executor = rclpy.create_node("robots"), PromptExecutor()
    executor.add_node(node)
    robots = [_Robot(node, f"/robot_{number}") for number in range(_GATES)]

    def set_off() -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not all(all(robot.speeds) for robot in robots):
            if time.monotonic() > deadline:
                raise RuntimeError("a gate does not open")
            for robot in robots:
                robot.ask()
            spin(executor, 0.2)

    def count_stopped() -> int:
        spin(executor, _MOST_SECONDS, lambda: not any(any(robot.speeds) for robot in robots))
        return sum(not any(robot.speeds) for robot in robots)

    deactivated = ended = 0
    slowest = 0.0
    with _all_cores_busy():
        for number in itertools.islice(itertools.cycle(_SIGNALS), _ROUNDS):
            gates = [forks.Process(target=_run_gate, args=(robot.namespace,), daemon=True) for robot in robots]
            for process in gates:
                process.start()
            set_off()
            for robot in robots:
                robot.change_state("deactivate")
            deactivated += count_stopped()
            for robot in robots:
                robot.change_state("activate")
            set_off()
            told = time.monotonic()
            for process in gates:
                assert process.pid
                os.kill(process.pid, number)
            # The drives read nothing until the gates are gone, as a slow drive might not.
            for process in gates:
                process.join()
            slowest = max(slowest, time.monotonic() - told)
            ended += count_stopped() - sum(process.exitcode != 0 for process in gates)
    rclpy.shutdown()
    runs = _ROUNDS * _GATES
    yield Figure("deactivated: both drives got their zero", f"{deactivated} of {runs}", "all", deactivated == runs)
    yield Figure("signalled: the same, and exit code 0", f"{ended} of {runs}", "all", ended == runs)
    yield Figure("the slowest to end", f"{slowest:.1f} s", f"{_MOST_SECONDS:g} s", slowest <= _MOST_SECONDS)


BENCHMARKS = (last_zero,)
