"""False alarms and delays of the drift test, with the paper's robot."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.changes import BEFORE_CHANGE, describe_delays, paper_world
from benchmarks.workbench import Figure
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import ClassMix
from deepdecs_ros.monitors.drift import HORIZON, DriftTest

_QUIET_RUNS, _CHANGED_RUNS = 1000, 40


def _first_alarm(counts: Array, mix: ClassMix | None, draws: Array) -> float:
    test = DriftTest(counts, mix)
    outcomes, _, predicted = np.unravel_index(draws, counts.shape)
    for number, seen in enumerate(zip(predicted.tolist(), outcomes.tolist(), strict=True), 1):
        test.observe(*seen)
        if test.alarm:
            return number
    return math.inf


def false_alarms(folder: Path) -> Iterator[Figure]:
    (bundle, usual, _), random = paper_world(), np.random.default_rng(1)
    assert bundle.class_mix and bundle.class_mix.samples
    shape, samples, alarms = bundle.counts.shape, bundle.class_mix.samples, 0
    for _ in range(_QUIET_RUNS):
        # Each run has a test set and a measured class mix of its own, so their sampling errors count too.
        counts = np.bincount(random.choice(usual.draws, bundle.counts.sum()), minlength=bundle.counts.size)
        share = np.unravel_index(random.choice(usual.draws, samples), shape)[1].mean()
        mix = ClassMix([1 - share, share], samples)
        alarms += _first_alarm(counts.reshape(shape), mix, random.choice(usual.draws, HORIZON)) < math.inf
    work = f"runs of {HORIZON:,} decisions with a false alarm"
    yield Figure(work, f"{alarms} of {_QUIET_RUNS:,}", "1 %", alarms <= _QUIET_RUNS / 100)


def delays(folder: Path) -> Iterator[Figure]:
    (bundle, usual, changes), random = paper_world(), np.random.default_rng(2)
    for change in changes:
        runs = (
            np.append(random.choice(usual.draws, BEFORE_CHANGE), random.choice(change.draws, HORIZON))
            for _ in range(_CHANGED_RUNS)
        )
        alarms = np.array([_first_alarm(bundle.counts, bundle.class_mix, run) for run in runs])
        yield Figure(str(change), describe_delays(alarms - BEFORE_CHANGE, "decisions"))


BENCHMARKS = (false_alarms, delays)
