"""Every command and its Python function, on a small and a large input, beside a Python that only imports NumPy.

A command pays for its imports. A function is timed in this process, after a first call has paid for them.
"""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rclpy.serialization import serialize_message
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

import deepdecs
from benchmarks.model_size import QUERY, square
from benchmarks.recordings import repeated_crowd, write_table
from benchmarks.shadow import repeated_drive
from benchmarks.triage import COST, HARM, Triage
from benchmarks.workbench import ROOT, Figure, command, demo_results, seconds_per_call
from deepdecs_ros.control.records import Basis, Decision
from deepdecs_ros.mobile.labels import Label
from deepdecs_ros.nodes.messages import decision_message
from deepdecs_ros.nodes.truth import truth_message

_MOTION = {"latency": 0.2, "deceleration": 1}
_ROBOT = {"speed": 1, "radius": 0.3, "agent_radius": 0.3, "leg": 4, **_MOTION}
#: Time may grow this much faster than the input.
_SLACK = 1.3


class Job(NamedTuple):
    """`call` does what the command's `words` do, if Python can. Each is given a folder of its own."""

    words: Callable[[Path], list[object]]
    call: Callable[[Path], object] | None


@cache
def _baseline() -> float:
    return seconds_per_call(partial(subprocess.check_call, [sys.executable, "-c", "import numpy"]))


def _timed(folder: Path, name: str, unit: str, jobs: dict[int, Job]) -> Figure:
    """`jobs` are by their size, the small one first."""
    cells, seconds = [], []
    for size, (words, call) in jobs.items():
        cost = command(name.split()[0], *words(folder / f"command{size}"), may_disagree=True)
        cells.append(f"{size:,} {unit}: {cost} ({cost.seconds / _baseline():.0f} ×)")
        seconds.append(cost.seconds)
        if call:
            if len(cells) == 1:
                call(folder / "imports")
            began = time.perf_counter()
            call(folder / f"python{size}")
            cells[-1] += f", Python {time.perf_counter() - began:.2f} s"
    is_linear = seconds[-1] / seconds[0] <= _SLACK * max(jobs) / min(jobs)
    return Figure(f"`{name}`", "; ".join(cells), "grows no faster than the input", is_linear)


def _flags(options: dict[str, float]) -> list[object]:
    return [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]


def models(folder: Path) -> Iterator[Figure]:
    def checking(states: int) -> Job:
        (model := folder / f"{states}.pm").write_text(square(states)[0], encoding="utf-8")
        return Job(
            lambda _: [model, QUERY, "--const=x=1"], lambda _: deepdecs.check(model, [QUERY], constants={"x": 1})
        )

    def sorting_line(classes: int) -> tuple[Path, Path]:
        (folder / str(classes)).mkdir(exist_ok=True)
        return Triage.drawn(classes, 2, seed=7).write(folder / str(classes))

    def augmenting(classes: int) -> Job:
        files = sorting_line(classes)
        return Job(lambda out: [*files, f"{out}.pm"], lambda out: deepdecs.augment(*files, f"{out}.pm"))

    def synthesising(classes: int) -> Job:
        (model, matrices), limit = sorting_line(classes), COST.replace("=?", "<=2.5")
        return Job(
            lambda out: [model, "--matrices", matrices, "--minimise", HARM, "--require", limit, "--out", out / "s"],
            lambda _: deepdecs.synthesise(model, matrices=matrices, objectives=[("min", HARM)], require=[limit]),
        )

    yield Figure("the baseline", f"{_baseline():.2f} s")
    yield _timed(folder, "check", "states", {states: checking(states) for states in (2_000, 200_000)})
    for name, job in (("augment", augmenting), ("synthesise", synthesising)):
        yield _timed(folder, name, "counts", {4 * classes**2: job(classes) for classes in (6, 60)})


def _sorter(folder: Path, copies: int) -> Path:
    """The example's study, with each row of its tables that many times, and jittered."""
    deepdecs.init(folder)
    for table in folder.glob("*.csv"):
        header, *_ = table.read_text(encoding="utf-8").partition("\n")
        cells = np.tile(np.loadtxt(table, str, delimiter=",", skiprows=1), (copies, 1))
        readings = cells[:, :-1].astype(float) + np.random.default_rng(0).normal(0, 0.01, cells[:, :-1].shape)
        rows = np.column_stack([readings.round(5), cells[:, -1]])
        np.savetxt(table, rows, "%s", ",", header=header, comments="")
    return folder / "study.yaml"


def _monitored(bundle: deepdecs.Bundle, path: Path, count: int) -> Path:
    """A bag of decisions and their labels, drawn from the bundle's own counts."""
    kind, store = "diagnostic_msgs/msg/DiagnosticArray", get_typestore(Stores.ROS2_JAZZY)
    chances, policy = bundle.counts[-1, 0] / bundle.counts[-1, 0].sum(), bundle.policy
    grades = {verifier.name: 1 for verifier in policy.verifiers}
    with Writer(path, version=9) as writer:
        decisions, labels = (writer.add_connection(name, kind, typestore=store) for name in ("/decision", "/truth"))
        for number, predicted in enumerate(np.random.default_rng(0).choice(policy.classes, count, p=chances), 1):
            stamp = number * 10**8
            basis = Basis(number, stamp, {}, str(predicted), grades)
            decision = Decision(bundle.id, stamp, policy.safe_action, True, basis=basis)
            writer.write(decisions, stamp, serialize_message(decision_message(decision)))
            writer.write(labels, stamp, serialize_message(truth_message(Label(stamp, 0))))
    return path


def study(folder: Path) -> Iterator[Figure]:
    """Each stage finds those before it up to date. `simulate` and `replay` go through the nodes."""
    studies = {copies: _sorter(folder / f"sorter{copies}", copies) for copies in (1, 30)}

    def stage(name: str, path: Path, **options: int) -> Job:
        def call(out: Path) -> object:
            pipeline = deepdecs.Pipeline(path, out)
            return list(pipeline.replay(**options)) if name == "replay" else getattr(pipeline, name)(**options)

        return Job(lambda out: [path, "--out", out, *_flags({**options})], call)

    yield _timed(folder / "init", "init", "study", {1: Job(lambda out: [out], deepdecs.init)})
    for name in ("train", "quantify", "synthesise", "select", "report", "run"):
        jobs = {copies: stage(name, path) for copies, path in studies.items()}
        yield _timed(folder, f"{name} STUDY", "times the example's rows", jobs)
    bundle, test = folder / "command1" / "controller.bundle", studies[1].with_name("test.csv")
    for name, function, sizes in (
        ("validate", deepdecs.validate_bundle, (10_000, 1_000_000)),
        ("simulate", deepdecs.simulate_bundle, (200, 5_000)),
    ):
        jobs = {
            size: Job(
                partial(lambda size, _: [bundle, "--test", test, "--episodes", size], size),
                partial(lambda check, size, _: check(bundle, test=test, legs=size), function, size),
            )
            for size in sizes
        }
        yield _timed(folder, f"{name} BUNDLE", "episodes", jobs)
    for count in (50, 2_000):
        for interface in ("command", "python"):
            shutil.copytree(folder / "command1", folder / f"{interface}{count}")
    yield _timed(folder, "replay", "inputs", {count: stage("replay", studies[1], count=count) for count in (50, 2_000)})
    bags = {count: _monitored(deepdecs.Bundle.load(bundle), folder / f"bag{count}", count) for count in (1000, 100_000)}
    jobs = {count: Job(partial(lambda bag, _: [bundle, bag], bag), None) for count, bag in bags.items()}
    yield _timed(folder, "monitor", "decisions", jobs)


def mobile_robot(folder: Path) -> Iterator[Figure]:
    """On the forum's 1 August, which no reader or rollout was tuned on."""
    days = {n: write_table(folder / f"{n}.csv", repeated_crowd("forum_august.csv", n)) for n in (1, 100)}
    bundle, old = demo_results() / "controller.bundle", ROOT / "test" / "format2" / "study.yaml"

    def starting(tracks: Path) -> Job:
        call = partial(deepdecs.init, tracks=tracks, **_ROBOT)  # type: ignore[arg-type]
        return Job(lambda out: [out, "--tracks", tracks, *_flags(_ROBOT)], call)

    def checking(check: Callable[..., object], legs: int) -> Job:
        return Job(
            lambda out: [bundle, "--tracks", days[1], "--legs", legs, "--out", out],
            lambda out: check(bundle, tracks=days[1], legs=legs, out=out),
        )

    def shadowing(seconds: int) -> Job:
        lidar, bag = ROOT / "test" / "format4" / "out" / "controller.bundle", folder / f"drive{seconds}"
        repeated_drive(bag, seconds)
        return Job(lambda out: [lidar, bag, "--out", out], lambda out: deepdecs.shadow(lidar, bag, out=out))

    inspecting = {n: Job(partial(lambda path, _: [path], path), None) for n, path in days.items()}
    yield _timed(folder, "inspect", "copies", inspecting)
    yield _timed(folder / "init", "init --tracks", "copies", {n: starting(path) for n, path in days.items()})
    migrating = Job(lambda out: [old, out, *_flags(_MOTION)], partial(deepdecs.migrate, old, **_MOTION))  # type: ignore[arg-type]
    yield _timed(folder / "migrate", "migrate", "study", {1: migrating})
    for name, check, sizes in (
        ("validate", deepdecs.validate_bundle, (1_000, 100_000)),
        ("simulate", deepdecs.simulate_bundle, (20, 400)),
    ):
        yield _timed(folder / name, f"{name} BUNDLE --tracks", "legs", {legs: checking(check, legs) for legs in sizes})
    yield _timed(folder / "shadow", "shadow", "seconds", {seconds: shadowing(seconds) for seconds in (150, 900)})


BENCHMARKS = (models, study, mobile_robot)
