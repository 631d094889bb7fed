"""Latency of the nodes, beside that of a bare rclpy node."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import Image, LaserScan
from visualization_msgs.msg import MarkerArray

from benchmarks.deployment import by_turns, demo_bundle, deployed, spin, with_short_holds
from benchmarks.detector import PARAMETERS, Detector
from benchmarks.workbench import ROOT, Figure
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.nodes import messages
from deepdecs_ros.sim.paper.encounters import draw_encounters

_PAPER_BUNDLE = ROOT / "test" / "format1" / "out" / "controller.bundle"
_ROUNDS, _OBSERVATIONS_PER_ROUND = 6, 500
_STOPS, _WARMING_STOPS, _MOST_RATIO = 500, 20, 3
#: Metres. With anyone nearer, the free-space layer would seldom let the robot set off again.
_CLEARANCE = 0.5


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


def stop_latency(bundle: Bundle, folder: Path, kind: type, people: int, stops: int = _STOPS) -> Iterator[Figure]:
    """From a sensor's message to the zero velocity that it causes, in turns with the bare node."""
    assert bundle.world
    with deployed(bundle, folder, *PARAMETERS, echo=True):
        detector = Detector(bundle.world, kind, clearing=bundle.world.reach + _CLEARANCE)
        pair = (detector.seconds_to_stop, detector.seconds_for_bare_node)
        seconds = [[one(kind, people) for one in pair] for _ in range(_WARMING_STOPS + stops)]
    figures = np.percentile(seconds[_WARMING_STOPS:], [50, 99], axis=0, method="higher") * 1e3
    for name, (ours, bare) in zip(("median", "p99"), figures, strict=True):
        measured = f"{ours:.1f} ms, {ours / bare:.1f} × a bare node ({bare:.1f} ms)"
        work = f"`{kind.__name__}` of {people} people to zero velocity: {name}"
        yield Figure(work, measured, f"{_MOST_RATIO} ×", ours <= _MOST_RATIO * bare)


def crowd_latency(folder: Path) -> Iterator[Figure]:
    """Markers have ids, poses are associated, and a scan of 1,080 beams is searched for legs."""
    demo = demo_bundle()
    yield from stop_latency(by_turns(demo, ids=True), folder, MarkerArray, 50)
    yield from stop_latency(by_turns(demo, ids=False), folder, PoseArray, 50)
    yield from stop_latency(by_turns(demo, ids=False, scan=3.0), folder, LaserScan, 10)


BENCHMARKS = (crowd_latency, observation_latency)
