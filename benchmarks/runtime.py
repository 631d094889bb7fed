"""What a deployment costs a robot's computer, and whether one process decides as eight do."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import LaserScan

from benchmarks.deployment import Layout, demo_bundle, deployed, spin, with_sensor
from benchmarks.detector import Detector
from benchmarks.nav2 import collision_monitor, default_parameters
from benchmarks.workbench import ROOT, Figure, script
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.nodes import messages

_SECONDS, _PEOPLE = 15.0, 10
_PAPER_BUNDLE = ROOT / "test" / "format1" / "out" / "controller.bundle"
_LOCK_STEP = (
    "use_sim_time:=true",
    "data_timeout:=60.0",
    "verdict_timeout:=60.0",
    "decision_timeout:=60.0",
    "command_timeout:=60.0",
)


class Load(NamedTuple):
    idle: float  # per cent of a core
    busy: float
    megabytes: float  # proportional set size


def _cpu_seconds(processes: dict[str, psutil.Popen]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes.values())


def load_of(bundle: Bundle, folder: Path, layout: Layout, kind: type = PoseArray) -> Load:
    """On the wall clock: with odometry, people and commands at the sensor's rate, and then with no input."""
    assert bundle.world
    with deployed(bundle, folder, layout=layout) as processes:
        detector, shares = Detector(bundle.world, kind, on_wall_clock=True), []
        for work in (lambda seconds: detector.stream(kind, _PEOPLE, seconds), time.sleep):
            work(2.0)
            used, began = _cpu_seconds(processes), time.perf_counter()
            work(_SECONDS)
            shares.append(100 * (_cpu_seconds(processes) - used) / (time.perf_counter() - began))
        return Load(shares[1], shares[0], sum(one.memory_full_info().pss for one in processes.values()) / 1e6)


def load(folder: Path) -> Iterator[Figure]:
    """The baseline is the same nodes on rclpy's own executor."""
    with_lidar = with_sensor(demo_bundle(), ids=False, scan=3.0)  # beams a degree
    for bundle, kind in ((demo_bundle(), PoseArray), (with_lidar, LaserScan)):
        ours, stock = (load_of(bundle, folder, layout, kind) for layout in (Layout.COMPOSED, Layout.RCLPY_EXECUTOR))
        yield Figure(f"`{kind.__name__}`: memory, as PSS", f"{ours.megabytes:.0f} MB")
        for work, used, baseline in (("no input", ours.idle, stock.idle), ("10 people", ours.busy, stock.busy)):
            measured = f"{used:.1f} % of a core, {used / baseline:.2f} × rclpy's executor ({baseline:.1f} %)"
            yield Figure(f"`{kind.__name__}`: CPU with {work}", measured)


@contextlib.contextmanager
def _bare_filter(executor: str) -> Iterator[psutil.Popen]:
    with psutil.Popen([sys.executable, "-m", "benchmarks.bare_filter", executor], cwd=ROOT) as process:
        try:
            yield process
        finally:
            process.terminate()


def against_nav2(folder: Path, people: Sequence[int] = (0, 2, _PEOPLE), seconds: float = 30.0) -> Iterator[Figure]:
    """Nav2's real collision monitor and two bare rclpy nodes get the same scans of 540 beams and commands, at once."""
    bundle, shape = with_sensor(demo_bundle(), ids=False, scan=1.5), {"type": "circle", "radius": 0.3}
    assert bundle.world
    beside_ours = {"use_sim_time": False, "cmd_vel_out_topic": "nav2/cmd_vel"}
    with (
        collision_monitor(default_parameters(folder, **shape), **beside_ours) as nav2,
        _bare_filter("rclpy") as on_rclpy,
        _bare_filter("ours") as on_ours,
        deployed(bundle, folder) as ours,
    ):
        detector = Detector(bundle.world, LaserScan, on_wall_clock=True)
        processes = [ours["runtime"], ours["gate"], psutil.Process(nav2.pid), on_rclpy, on_ours]
        for count in people:
            detector.stream(LaserScan, count, 4.0)
            before = np.array([sum(one.cpu_times()[:2]) for one in processes])
            detector.stream(LaserScan, count, seconds)
            used = [sum(one.cpu_times()[:2]) for one in processes] - before
            runtime, gate, baseline, bare, bare_on_ours = used * 1000 * bundle.world.frame_seconds / seconds
            ratio = (runtime + gate) / baseline
            measured = f"{runtime:.1f} + {gate:.1f} ms, {ratio:.1f} × Nav2's {baseline:.2f} ms"
            yield Figure(f"runtime + gate, a scan of {count} people and a command", measured, "4 ×", ratio <= 4)
            yield Figure("a bare rclpy node meanwhile", f"{bare:.2f} ms, or {bare_on_ours:.2f} ms on our executor")


def draws(bundle: Bundle, folder: Path, layout: Layout, legs: int) -> list[tuple[object, ...]]:
    """Each draw's situation and action, as the simulation node drives the nodes in lock-step."""
    found: dict[int, tuple[object, ...]] = {}

    def on_decision(message: DiagnosticArray) -> None:
        decision = messages.decision_from(message)
        if (basis := decision.basis) and not decision.fault:
            found[basis.number] = (basis.predicted, basis.grades, decision.action)

    with deployed(bundle, folder, *_LOCK_STEP, layout=layout):
        node, executor = rclpy.create_node("listener"), SingleThreadedExecutor()
        executor.add_node(node)
        heard = node.create_subscription(DiagnosticArray, "decision", on_decision, 10_000)
        spin(executor, 60, heard.get_publisher_count)
        settings = ["-p", f"bundle:={folder / 'benchmark.bundle'}", "-p", f"legs:={legs}"]
        simulation = subprocess.Popen(
            [script("deepdecs_simulation"), "--ros-args", *settings], stderr=subprocess.DEVNULL
        )
        while simulation.poll() is None:
            spin(executor, 0.5)
    return [found[number] for number in sorted(found)]


def compare_draws(name: str, bundle: Bundle, folder: Path, legs: int) -> Figure:
    composed, separate = (draws(bundle, folder, layout, legs) for layout in (Layout.COMPOSED, Layout.SEPARATE))
    same = sum(one == other for one, other in zip(composed, separate, strict=False))
    measured = f"{same:,} of {max(len(composed), len(separate)):,}"
    return Figure(f"{name}, {legs:,} legs: looks decided alike", measured, "all", composed == separate != [])


def same_decisions(folder: Path) -> Iterator[Figure]:
    yield compare_draws("the paper's robot", Bundle.load(_PAPER_BUNDLE), folder, 1000)
    yield compare_draws("the demo's robot", demo_bundle(), folder, 1000)


BENCHMARKS = (load, against_nav2, same_decisions)
