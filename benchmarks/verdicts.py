"""Whether the sequential test on the Box2D robot confirms a right prediction, and rejects a wrong one.

Each seed has a fresh crowd, and legs of its own through the nodes. The legs' order does not depend on the prediction,
so one drive is judged against the bundle's prediction and against each wrong one.
"""

import contextlib
import dataclasses
import math
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.workbench import ROOT, Figure, command, demo_results
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.rollouts import drive, ungated
from deepdecs.mobile.simulation import drive_in_batches
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.world import AT_FAULT_SPEED
from deepdecs_ros.sim.sequential import TARGET_FACTOR, SequentialTest
from deepdecs_ros.sim.site import fresh_site
from deepdecs_ros.sim.verdict import DISAGREES
from deepdecs_ros.workers import Cores

_LEGS, _SEEDS = 10_000, 20
#: In place of the time limit, so that the machine changes no result. A bundle's allows about as many on 2 cores.
_MOST_LEGS = 1200
_SHARP = "agrees within a factor of 2"
_ERRORS = (("at_fault", 1), ("at_fault", 3), ("at_fault", 1 / 3), ("extra_time", 3), ("extra_time", 1 / 3))


def demo(folder: Path) -> Iterator[Figure]:
    cost = command("run", ROOT / "config" / "braking" / "study.yaml", "--out", folder)
    lines = len(cost.output.splitlines())
    yield Figure("the demo", f"{lines} lines, {cost}", "45 lines, 240 s", lines <= 45 and cost.seconds <= 240)
    verdict = " ".join(cost.output.partition("Verdict: ")[2].partition("\nNext: ")[0].split())
    yield Figure("its verdict", verdict, "agrees", verdict.startswith("AGREES"))


class _Run(NamedTuple):
    """One seed's."""

    conclusions: list[tuple[str, int]]  # for each of the `_ERRORS`, and after how many legs
    at_fault: Array  # (2, legs): whether the Box2D robot had such a contact, and whether the rollouts had
    seconds: float  # that the nodes took


def power(folder: Path) -> Iterator[Figure]:
    runs = []
    for seed in range(_SEEDS):
        runs.append(_run(demo_results() / "controller.bundle", seed))
        yield Figure(f"seed {seed}", "; ".join(f"{words} at {legs}" for words, legs in runs[-1].conclusions))
    for (quantity, factor), ends in zip(_ERRORS, zip(*(run.conclusions for run in runs), strict=True), strict=True):
        counts, legs = Counter(conclusion for conclusion, _ in ends), np.median([legs for _, legs in ends])
        measured = f"{', '.join(f'{name}: {count}' for name, count in counts.items())}; median {legs:.0f} legs"
        if factor == 1:
            yield Figure("the bundle's own prediction", measured, "at most 1", counts[DISAGREES] <= 1)
        else:
            yield Figure(f"{quantity} × {factor:.2g}", measured, "at least 16", counts[DISAGREES] >= 16)
    robot, rollouts = np.hstack([run.at_fault for run in runs])
    measured = f"{robot.sum()} in Box2D, {rollouts.sum()} in the rollouts, {(robot & rollouts).sum()} in both"
    yield Figure(f"of {len(robot):,} legs, those with a contact at fault", measured)
    yield Figure("legs a second through the nodes", f"{len(robot) / sum(run.seconds for run in runs):.1f}")


def _run(path: Path, seed: int) -> _Run:
    """Each test ends when it is settled, as that of `simulate` does, and the drive ends with the last of them."""
    bundle = Bundle.load(path)
    site = fresh_site(bundle, seed)
    legs = site.legs(_LEGS)
    rollouts, without_gate = (drive(site, legs, policy).outcomes for policy in (bundle_policy(bundle), ungated))
    tests = [
        SequentialTest(_with_error(bundle, *error), legs.blocks, rollouts, without_gate, site.seed) for error in _ERRORS
    ]
    order, conclusions = tests[0].order[:_MOST_LEGS], [("", 0)] * len(tests)
    unsettled, seconds, began = set(range(len(tests))), 0.0, time.perf_counter()
    with contextlib.closing(drive_in_batches(path, site, legs.only(order), Changes(), Cores(), math.inf)) as records:
        for record in records:
            seconds += time.perf_counter() - began
            for number in sorted(unsettled):
                verdict = tests[number].verdict(record.outcomes())
                is_sharp = all(row.resolution <= TARGET_FACTOR for row in verdict.comparisons if row.is_required)
                conclusions[number] = (_SHARP if verdict.agrees and is_sharp else verdict.conclusion, record.legs.count)
                if tests[number].is_settled(verdict):
                    unsettled.remove(number)
            if not unsettled:
                break
            began = time.perf_counter()
    impacts = np.array([record.outcomes().impact, rollouts.impact[order[: record.legs.count]]])
    return _Run(conclusions, impacts > AT_FAULT_SPEED, seconds)


def _with_error(bundle: Bundle, quantity: str, factor: float) -> Bundle:
    name = bundle.simulated[quantity]
    one = bundle.predictions[name]
    scaled = {key: factor * getattr(one, key) for key in ("value", "low", "high", "standard_error")}
    return dataclasses.replace(bundle, predictions={**bundle.predictions, name: dataclasses.replace(one, **scaled)})


BENCHMARKS = (demo, power)
