"""The deployed nodes as separate processes, for the benchmarks that measure them."""

import contextlib
import dataclasses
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


def with_short_holds(bundle: Bundle) -> Bundle:
    """Each observation is then a fresh draw."""
    actions = {name: dataclasses.replace(action, hold=1e-6) for name, action in bundle.policy.actions.items()}
    return dataclasses.replace(bundle, policy=dataclasses.replace(bundle.policy, actions=actions))


def demo_by_turns() -> Bundle:
    """The demo's network and verifiers, with a policy that goes and waits by turns, so that each frame shows."""
    bundle = with_short_holds(Bundle.load(demo_results() / "controller.bundle"))
    policy, world = bundle.policy, bundle.world
    assert world, "the demo is among people"
    table = {
        situation._replace(previous=(went,)): {"wait" if went else "go": 1.0}
        for situation in policy.table
        for went in (0, 1)
    }
    policy = dataclasses.replace(policy, initial_memory={"go": 0}, table=table)
    world = dataclasses.replace(world, sensor=dataclasses.replace(world.sensor, ids=True))
    return dataclasses.replace(bundle, policy=policy, world=world)


@contextlib.contextmanager
def deployed(
    bundle: Bundle, folder: Path, *parameters: str, echo: bool = False, only: str = ""
) -> Iterator[dict[str, psutil.Popen]]:
    """All that `deploy.launch.py` starts, or `only` one node, by name. Each of `parameters` is NAME:=VALUE."""
    path = folder / "benchmark.bundle"
    bundle.save(path)
    given = ["--ros-args", *(word for one in (f"bundle:={path}", "seed:=0", *parameters) for word in ("-p", one))]
    commands: dict[str, list[Any]] = {"echo": [sys.executable, "-m", "benchmarks.echo"]} if echo else {}
    for name in ("features", "perception", "controller", "gate", "drift_monitor", "guarantee_monitor"):
        commands[name] = [script(f"deepdecs_{name}"), *given]
    for name in (verifier.name for verifier in bundle.policy.verifiers):
        commands[name] = [script("deepdecs_verifier"), *given, "-p", f"verifier:={name}", "-r", f"__node:={name}"]
    commands = {only: commands[only]} if only else commands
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
