"""Latency and memory of the nodes, each in a process of its own, with the demo's bundle."""

import contextlib
import dataclasses
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import Image

from benchmarks.workbench import Figure, demo_results, script
from deepdecs_ros.control.bundle import Bundle
from deepdecs_ros.nodes import messages
from deepdecs_ros.scene.encounter_features import Motion
from deepdecs_ros.scene.encounters import LIMITS, draw_encounters

_ROUNDS, _PER_ROUND, _DECISIONS = 6, 500, 100_000


@contextlib.contextmanager
def _running(folder: Path) -> Iterator[dict[str, psutil.Popen]]:
    """Every deployed node and the echo. Holds are cut short, so that each observation is a fresh draw."""
    bundle, path = Bundle.load(demo_results() / "controller.bundle"), folder / "short_holds.bundle"
    actions = {name: dataclasses.replace(action, hold=1e-6) for name, action in bundle.policy.actions.items()}
    dataclasses.replace(bundle, policy=dataclasses.replace(bundle.policy, actions=actions)).save(path)
    given = ["--ros-args", "-p", f"bundle:={path}", "-p", "seed:=0"]
    commands: dict[str, list[Any]] = {"echo": [sys.executable, "-m", "benchmarks.echo"]}
    for name in ("features", "perception", "controller", "gate", "drift_monitor"):
        commands[name] = [script(f"deepdecs_{name}"), *given]
    for name in ("confidence", "gloro"):
        commands[name] = [script("deepdecs_verifier"), *given, "-p", f"verifier:={name}", "-r", f"__node:={name}"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # as the launch file sets it
    processes = {name: psutil.Popen(one, env=environment, stderr=subprocess.DEVNULL) for name, one in commands.items()}
    rclpy.init()
    try:
        yield processes
    finally:
        rclpy.shutdown()
        for process in processes.values():
            process.terminate()
            process.wait()


class _Exchange:
    """Sends something with a new stamp, and times the first answer that carries it."""

    def __init__(self, node: Any, send: Callable[[int], None], kind: type, topic: str) -> None:
        self._node, self._send, self._executor = node, send, SingleThreadedExecutor()
        self._answer = (0, 0.0)
        self._executor.add_node(node)
        node.create_subscription(kind, topic, self._hear, 10)
        while sum(self() < math.inf for _ in range(5)) < 5:  # until discovery is over
            continue

    def _hear(self, message: Any) -> None:
        stamp, sound = messages.stamp_of(message), isinstance(message, Image) or message.status[0].level == messages.OK
        if sound and stamp != self._answer[0]:
            self._answer = (stamp, time.perf_counter())

    def __call__(self, period: float = 0.0) -> float:
        stamp, began = self._node.get_clock().now().nanoseconds, time.perf_counter()
        self._send(stamp)
        while (left := began + (period if self._answer[0] == stamp else 0.3) - time.perf_counter()) > 0:
            self._executor.spin_once(timeout_sec=left)
        return self._answer[1] - began if self._answer[0] == stamp else math.inf


def latency(folder: Path) -> Iterator[Figure]:
    random = np.random.default_rng(0)

    def exchange(sent: str, kind: type, answered: str) -> _Exchange:
        node = rclpy.create_node(f"benchmark_{sent}")
        publish = node.create_publisher(Image, sent, 10).publish
        rows = iter(draw_encounters(random, 10 * _ROUNDS * _PER_ROUND))
        return _Exchange(node, lambda stamp: publish(messages.observation_message(next(rows), stamp)), kind, answered)

    with _running(folder):
        pair = exchange("ping", Image, "pong"), exchange("observation", DiagnosticArray, "decision")
        # In turns, so that both meet the same state of the machine.
        times = np.array([[[one(0.01) for _ in range(_PER_ROUND)] for one in pair] for _ in range(_ROUNDS)]) * 1e3
    (bare, ours), (bare_tail, tail) = np.percentile(times, [50, 99], axis=(0, 2), method="higher")
    measured = f"{ours:.2f} ms, {ours / bare:.1f} × a bare round trip ({bare:.2f} ms)"
    yield Figure("observation to decision at 100 Hz: median", measured, "4 ×", ours <= 4 * bare)
    yield Figure("the same: p99", f"{tail:.1f} ms; bare {bare_tail:.1f} ms", "10 ms", tail < 10)


def memory(folder: Path) -> Iterator[Figure]:
    random = np.random.default_rng(0)
    with _running(folder) as processes:
        node = rclpy.create_node("benchmark")
        robot, obstacle = (node.create_publisher(Odometry, topic, 10) for topic in ("odom", "obstacle/odom"))

        def send(stamp: int) -> None:
            x, y, speed, heading, turn_rate = (draw_encounters(random, 1)[0] * LIMITS).tolist()
            robot.publish(messages.odometry_message(Motion(stamp, 0j, math.pi / 2), "odom", "robot"))
            other = Motion(stamp, complex(x, y), heading, complex(speed), turn_rate)
            obstacle.publish(messages.odometry_message(other, "odom", "obstacle"))

        exchange, sizes = _Exchange(node, send, DiagnosticArray, "decision"), []
        for count in (_DECISIONS // 20, _DECISIONS):
            while count:
                count -= exchange() < math.inf
            sizes.append([process.memory_info().rss / 1e6 for name, process in processes.items() if name != "echo"])
    first, last = np.array(sizes)
    yield Figure("memory of each node", f"{last.min():.0f} to {last.max():.0f} MB", "150 MB", last.max() < 150)
    growth = (last / first).max()
    yield Figure(f"its growth over {_DECISIONS:,} decisions", f"at most {growth:.3f} ×", "flat (1.02 ×)", growth < 1.02)


BENCHMARKS = (latency, memory)
