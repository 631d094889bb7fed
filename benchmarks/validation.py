"""Bulk validation beside a plain Box2D loop, and the verdict's own error rates."""

import dataclasses
import itertools
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import ROBOT, Figure, command, robot_results, seconds_per_call
from deepdecs.paper.validation import Validation
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.paper.encounters import draw_situation
from deepdecs_ros.sim.paper.journeys import Fleet, Journey, drive_journey
from deepdecs_ros.sim.paper.physics import Arena
from deepdecs_ros.sim.paper.verdict import judge
from deepdecs_ros.sim.verdict import Tally

_LEGS, _RUNS = 5000, 300


def rate(folder: Path) -> Iterator[Figure]:
    bundle, random, seeds = (
        Bundle.load(robot_results() / "controller.bundle"),
        np.random.default_rng(0),
        itertools.count(),
    )
    plain = 1 / seconds_per_call(lambda: Arena(draw_situation(random)).drive(), for_seconds=5)
    fleet = Fleet.of(bundle.perceiver(), [bundle.policy])
    ours = _LEGS / seconds_per_call(lambda: drive_journey(fleet, Journey(_LEGS, [next(seeds)])), for_seconds=5)
    measured = f"{ours:,.0f} legs/s, {ours / plain:.0f} × a plain Box2D loop ({plain:.0f}/s)"
    yield Figure("the chosen controller alone, on one core", measured, "10 ×", ours >= 10 * plain)


def whole_experiment(folder: Path) -> Iterator[Figure]:
    out = shutil.copytree(robot_results(), folder / "out")
    short, whole = (command("validate", ROBOT / "study.yaml", "--out", out, "--journeys", count) for count in (9, 100))
    result = Validation.unpack(json.loads((out / "validation.json").read_text(encoding="utf-8")))
    count, legs = len(result.verdicts), result.verdicts[0].tally.legs
    work = f"the paper's experiment: {count} controllers, each over {legs:,} legs"
    yield Figure(work, f"{whole}; all agree", "600 s", whole.seconds <= 600)
    growth = whole.megabytes / short.megabytes
    yield Figure("its memory, beside 9 journeys", f"{growth:.2f} ×", "flat (1.1 ×)", growth < 1.1)
    for name, errors in result.errors.items():
        yield Figure(f"a journey's mean error in {name}", ", ".join(f"{error:.2g}" for error in errors))


def verdict(folder: Path) -> Iterator[Figure]:
    """Real runs against the truth plus a fresh sampling error of the bundle's size, and then a deliberate error."""
    bundle, random = Bundle.load(robot_results() / "controller.bundle"), np.random.default_rng(0)
    fleet = Fleet.of(bundle.perceiver(), [bundle.policy])
    pieces = np.array([drive_journey(fleet, Journey(500, [7, number]))[0] for number in range(2000)])
    truth = {"collision_free": 1 - pieces[:, 1].mean() / 500, "leg_time": pieces[:, 2].mean() / 500}

    def rejected(legs: int, runs: int, **errors: float) -> float:
        count = 0
        for _ in range(runs):
            total, hits, seconds, squares = random.choice(pieces, legs // 500).sum(axis=0)
            claims = {}
            for quantity, name in bundle.simulated.items():
                stated = bundle.predictions[name]
                value = random.normal(truth[quantity] + errors.get(quantity, 0), stated.standard_error)
                claims[quantity] = dataclasses.replace(stated, value=value)
            count += judge(claims, Tally(int(total), int(hits), seconds, squares)).conclusion == "disagrees"
        return count / runs

    for legs in (_LEGS, 1_000_000):
        wrongly = rejected(legs, 10 * _RUNS)
        margin = 2 * (0.01 / (10 * _RUNS)) ** 0.5
        work, target = f"{legs:,} legs: a right model is rejected", f"1 % ± {margin:.1%} in {10 * _RUNS:,} runs"
        yield Figure(work, f"{wrongly:.2%}", target, wrongly <= 0.01 + margin)
        smallest = []
        for quantity, step in (("collision_free", 0.0002), ("leg_time", -0.01)):
            errors = (step * 1.15**power for power in itertools.count())
            smallest.append(abs(next(e for e in errors if rejected(legs, _RUNS // 3, **{quantity: e}) >= 0.8)))
        measured = (
            f"{smallest[0]:.4f} in a collision rate of {1 - truth['collision_free']:.4f}; {smallest[1]:.2f} s a leg"
        )
        yield Figure(f"{legs:,} legs: the smallest flattery found in 80 % of runs", measured)


BENCHMARKS = (rate, whole_experiment, verdict)
