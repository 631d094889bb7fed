"""Latency of the nodes, each in a process of its own."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import Image

from benchmarks.deployment import demo_by_turns, deployed, spin, with_short_holds
from benchmarks.detector import PARAMETERS, TOPICS, Detector
from benchmarks.workbench import ROOT, Figure
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.nodes import messages
from deepdecs_ros.worlds.paper.encounters import draw_encounters

_PAPER_BUNDLE = ROOT / "test" / "format1" / "out" / "controller.bundle"
_ROUNDS, _OBSERVATIONS_PER_ROUND = 6, 500
_CROWDS, _STOPS_PER_ROUND, _WARMING_STOPS = (1, 50), 100, 8


class _Exchange:
    """Sends an observation with a new stamp, and times the first answer that carries it."""

    def __init__(self, sent: str, kind: type, answered: str) -> None:
        self._node, self._executor = rclpy.create_node(f"benchmark_{sent}"), SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._random = np.random.default_rng(0)
        self._answer, self._answered_at = 0, 0.0
        self._observations = self._node.create_publisher(Image, sent, 10)
        self._node.create_subscription(kind, answered, self._hear, 10)
        while sum(self() < math.inf for _ in range(5)) < 5:  # until discovery is over
            continue

    def _hear(self, message: Any) -> None:
        stamp, sound = messages.stamp_of(message), isinstance(message, Image) or message.status[0].level == messages.OK
        if sound and stamp != self._answer:
            self._answer, self._answered_at = stamp, time.perf_counter()

    def __call__(self, period: float = 0.0) -> float:
        (row,) = draw_encounters(self._random, 1)
        stamp, began = self._node.get_clock().now().nanoseconds, time.perf_counter()
        self._observations.publish(messages.observation_message(row, stamp))
        answered = spin(self._executor, 0.3, lambda: self._answer == stamp)
        spin(self._executor, began + period - time.perf_counter())
        return self._answered_at - began if answered else math.inf


def observation_latency(folder: Path) -> Iterator[Figure]:
    """With the paper's robot, against a bare echo between two rclpy processes."""
    with deployed(with_short_holds(Bundle.load(_PAPER_BUNDLE)), folder, echo=True):
        pair = _Exchange("ping", Image, "pong"), _Exchange("observation", DiagnosticArray, "decision")
        # In turns, so that both meet the same state of the machine: (round, which of the pair, observation).
        seconds = [[[one(0.01) for _ in range(_OBSERVATIONS_PER_ROUND)] for one in pair] for _ in range(_ROUNDS)]
    (bare, ours), (bare_tail, tail) = np.percentile(seconds, [50, 99], axis=(0, 2), method="higher") * 1e3
    measured = f"{ours:.2f} ms, {ours / bare:.1f} × a bare round trip ({bare:.2f} ms)"
    yield Figure("observation to decision at 100 Hz: median", measured, "4 ×", ours <= 4 * bare)
    yield Figure("the same: p99", f"{tail:.1f} ms; bare {bare_tail:.1f} ms", "10 ms", tail < 10)


def crowd_latency(folder: Path) -> Iterator[Figure]:
    """From a detector's message to the zero velocity that it causes. Poses are associated, and markers have ids."""
    bundle = demo_by_turns()
    assert bundle.world
    with deployed(bundle, folder, *PARAMETERS):
        detector = Detector(bundle.world)

        def stops(kind: type, people: int) -> list[float]:
            """The first are left out, while the tracker still remembers the crowd before."""
            seconds = [detector.seconds_to_stop(kind, people) for _ in range(_WARMING_STOPS + _STOPS_PER_ROUND)]
            return seconds[_WARMING_STOPS:]

        for kind in TOPICS:
            # (round, crowd, stop)
            seconds = [[stops(kind, people) for people in _CROWDS] for _ in range(_ROUNDS)]
            (alone, crowded), (_, tail) = np.percentile(seconds, [50, 99], axis=(0, 2), method="higher") * 1e3
            work = f"`{kind.__name__}` of {_CROWDS[1]} people to the gate's output"
            measured = f"{crowded:.1f} ms, {crowded / alone:.2f} × that of one person ({alone:.1f} ms)"
            yield Figure(f"{work}: median", measured, "2 ×", crowded <= 2 * alone)
            measured = f"{tail:.1f} ms, {tail / alone:.1f} × the median of one person"
            yield Figure("the same: p99", measured, "20 ms", tail <= 20)


BENCHMARKS = (crowd_latency, observation_latency)
