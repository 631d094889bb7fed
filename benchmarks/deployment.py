"""The deployed nodes' processes, for the benchmarks that measure them."""

import contextlib
import dataclasses
import enum
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil
import rclpy
from rclpy.executors import Executor

from benchmarks.workbench import demo_results, script
from deepdecs_ros.bundle.contents import Bundle

_ON_RCLPY_EXECUTOR = (
    "import sys, rclpy.executors, deepdecs_ros.nodes.executor as ours; "
    "ours.PromptExecutor = rclpy.executors.SingleThreadedExecutor; "
    "from deepdecs_ros.nodes.{} import main; sys.exit(main())"
)


class Layout(enum.Enum):
    COMPOSED = "composed"
    SEPARATE = "separate"
    RCLPY_EXECUTOR = "composed, on rclpy's SingleThreadedExecutor"


def demo_bundle() -> Bundle:
    return Bundle.load(demo_results() / "controller.bundle")


def with_short_holds(bundle: Bundle) -> Bundle:
    """Each observation is then a fresh draw."""
    actions = {name: dataclasses.replace(action, hold=1e-6) for name, action in bundle.policy.actions.items()}
    return dataclasses.replace(bundle, policy=dataclasses.replace(bundle.policy, actions=actions))


def with_sensor(bundle: Bundle, **changes: Any) -> Bundle:
    assert bundle.world, "the bundle is among people"
    sensor = dataclasses.replace(bundle.world.sensor, **changes)
    return dataclasses.replace(bundle, world=dataclasses.replace(bundle.world, sensor=sensor))


def by_turns(bundle: Bundle, **sensor: Any) -> Bundle:
    """Its network and verifiers, with a policy that goes and waits by turns, so that each frame shows."""
    policy, world = with_short_holds(bundle).policy, bundle.world
    assert world, "the bundle is among people"
    turns = (max(policy.actions, key=lambda name: policy.actions[name].share), policy.safe_action)
    actions = {
        name: dataclasses.replace(policy.actions[name], control={"went": int(name == turns[0])}) for name in turns
    }
    table = {situation._replace(previous=(went,)): {turns[went]: 1.0} for situation in policy.table for went in (0, 1)}
    policy = dataclasses.replace(policy, initial_memory={"went": 0}, actions=actions, table=table)
    # With no ramp, since the benchmarks' clock seldom ticks.
    world = dataclasses.replace(world, acceleration=None)
    return with_sensor(dataclasses.replace(bundle, policy=policy, world=world), **sensor)


def _commands(bundle: Bundle, layout: Layout, given: list[str]) -> dict[str, list[Any]]:
    if layout is Layout.COMPOSED:
        return {name: [script(f"deepdecs_{name}"), *given] for name in ("runtime", "gate")}
    if layout is Layout.RCLPY_EXECUTOR:
        return {name: [sys.executable, "-c", _ON_RCLPY_EXECUTOR.format(name), *given] for name in ("runtime", "gate")}
    names = ("features", "perception", "controller", "gate", "drift_monitor", "guarantee_monitor")
    commands = {name: [script(f"deepdecs_{name}"), *given] for name in names}
    for name in (verifier.name for verifier in bundle.policy.verifiers):
        commands[name] = [script("deepdecs_verifier"), *given, "-p", f"verifier:={name}", "-r", f"__node:={name}"]
    return commands


@contextlib.contextmanager
def deployed(
    bundle: Bundle, folder: Path, *parameters: str, layout: Layout = Layout.COMPOSED, echo: bool = False
) -> Iterator[dict[str, psutil.Popen]]:
    """All that `deploy.launch.py` starts, by name. Each of `parameters` is NAME:=VALUE."""
    path = folder / "benchmark.bundle"
    bundle.save(path)
    given = ["--ros-args", *(word for one in (f"bundle:={path}", "seed:=0", *parameters) for word in ("-p", one))]
    commands = _commands(bundle, layout, given) | ({"echo": [sys.executable, "-m", "benchmarks.echo"]} if echo else {})
    # One thread, as the launch file sets it. The guarantee monitor keeps its tally in ROS_HOME.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "ROS_HOME": str(folder)}
    processes = {name: psutil.Popen(one, env=environment, stderr=subprocess.DEVNULL) for name, one in commands.items()}
    rclpy.init()
    try:
        yield processes
    finally:
        rclpy.shutdown()
        for process in processes.values():
            process.terminate()
        for process in processes.values():
            process.wait()


def spin(executor: Executor, seconds: float, until: Callable[[], object] = lambda: False) -> bool:
    """Returns whether the condition came true in time."""
    deadline = time.perf_counter() + seconds
    while not until():
        left = deadline - time.perf_counter()
        if left <= 0:
            return False
        executor.spin_once(timeout_sec=left)
    return True
