"""Whether the sequential test on the Box2D robot confirms a right prediction, and rejects a wrong one.

The nodes drive one long run. Each seed then has a fresh crowd and real rollouts, and each of its legs takes the Box2D
robot's outcome from a random leg of that run on which the rollouts fared alike (hot-deck imputation).
"""

import dataclasses
import math
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import ROOT, Figure, command, demo_results
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.rollouts import drive, ungated
from deepdecs.mobile.simulation import drive_in_batches
from deepdecs.study.sections import TIME_LIMIT
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.world import AT_FAULT_SPEED
from deepdecs_ros.sim.rates import LegOutcomes
from deepdecs_ros.sim.sequential import SequentialTest
from deepdecs_ros.sim.site import Site, fresh_site
from deepdecs_ros.sim.verdict import DISAGREES
from deepdecs_ros.workers import Cores

_LEGS, _LONG_RUN, _BATCH, _SEEDS = 10_000, 1400, 40, 20
_SHARP = "agrees within a factor of 2"
_ERRORS = (("at_fault", 1), ("at_fault", 3), ("at_fault", 1 / 3), ("extra_time", 3), ("extra_time", 1 / 3))


def demo(folder: Path) -> Iterator[Figure]:
    cost = command("run", ROOT / "config" / "braking" / "study.yaml", "--out", folder)
    lines = len(cost.output.splitlines())
    yield Figure("the demo", f"{lines} lines, {cost}", "45 lines, 240 s", lines <= 45 and cost.seconds <= 240)
    verdict = " ".join(cost.output.partition("Verdict: ")[2].partition("\nNext: ")[0].split())
    yield Figure("its verdict", verdict, "agrees", verdict.startswith("AGREES"))


def power(folder: Path) -> Iterator[Figure]:
    path = demo_results() / "controller.bundle"
    bundle = Bundle.load(path)
    site, began = fresh_site(bundle, _SEEDS), time.perf_counter()
    blocks, rollouts, without_gate = _rollouts(bundle, site)
    chosen = SequentialTest(bundle, blocks, rollouts, without_gate, site.seed).order[:_LONG_RUN]
    *_, record = drive_in_batches(path, site, site.legs(_LEGS).only(chosen), Changes(), Cores(), math.inf)
    most_legs = round(_LONG_RUN * TIME_LIMIT / (time.perf_counter() - began))
    yield Figure(f"legs through the nodes in {TIME_LIMIT:g} s", f"{most_legs}")
    yield from over_seeds(bundle, rollouts.only(chosen), without_gate.only(chosen), record.outcomes(), most_legs)


def over_seeds(
    bundle: Bundle, rollouts: LegOutcomes, without_gate: LegOutcomes, robot: LegOutcomes, most_legs: int
) -> Iterator[Figure]:
    """The outcomes are of the long run's legs. A test ends after `most_legs`, as if at the time limit."""
    found: dict[tuple[str, float], list[tuple[str, int]]] = {error: [] for error in _ERRORS}
    donors_strata = _strata(rollouts, without_gate)
    for seed in range(_SEEDS):
        blocks, own, own_without_gate = _rollouts(bundle, fresh_site(bundle, seed))
        random, strata, donors = np.random.default_rng(seed), _strata(own, own_without_gate), np.zeros(_LEGS, int)
        for stratum in np.unique(strata):
            donors[strata == stratum] = random.choice(np.flatnonzero(donors_strata == stratum), sum(strata == stratum))
        imputed = own._replace(
            touched=robot.touched[donors],
            impact=robot.impact[donors],
            seconds=own.seconds + (robot.seconds - rollouts.seconds)[donors],
            stops=own.stops + (robot.stops - rollouts.stops)[donors],
        )
        for error in _ERRORS:
            test = SequentialTest(_with_error(bundle, *error), blocks, own, own_without_gate, [seed])
            for driven in range(_BATCH, most_legs + 1, _BATCH):
                if test.is_settled(verdict := test.verdict(imputed.only(test.order[:driven]))):
                    break
            is_sharp = verdict.agrees and test.is_settled(verdict)
            found[error].append((_SHARP if is_sharp else verdict.conclusion, driven))
    for (quantity, factor), runs in found.items():
        counts, legs = Counter(conclusion for conclusion, _ in runs), np.median([legs for _, legs in runs])
        measured = f"{', '.join(f'{name}: {count}' for name, count in counts.items())}; median {legs:.0f} legs"
        if factor == 1:
            yield Figure("the bundle's own prediction", measured, "at most 1", counts[DISAGREES] <= 1)
        else:
            yield Figure(f"{quantity} × {factor:.2g}", measured, "at least 16", counts[DISAGREES] >= 16)


def _rollouts(bundle: Bundle, site: Site) -> tuple[Array, LegOutcomes, LegOutcomes]:
    legs = site.legs(_LEGS)
    return legs.blocks, drive(site, legs, bundle_policy(bundle)).outcomes, drive(site, legs, ungated).outcomes


def _strata(rollouts: LegOutcomes, without_gate: LegOutcomes) -> Array:
    kinds = [rollouts.impact > AT_FAULT_SPEED, rollouts.touched, without_gate.touched, rollouts.seconds_lost > 0]
    return np.select(kinds, range(len(kinds)), len(kinds))


def _with_error(bundle: Bundle, quantity: str, factor: float) -> Bundle:
    name = bundle.simulated[quantity]
    one = bundle.predictions[name]
    scaled = {key: factor * getattr(one, key) for key in ("value", "low", "high", "standard_error")}
    return dataclasses.replace(bundle, predictions={**bundle.predictions, name: dataclasses.replace(one, **scaled)})


BENCHMARKS = (demo, power)
