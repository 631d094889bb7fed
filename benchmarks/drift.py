"""False alarms and delays of the drift test, with the demo's network and verifiers."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import Figure, demo_results
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.bundle import Bundle, ClassMix
from deepdecs_ros.control.drift import HORIZON, DriftTest
from deepdecs_ros.scene.encounters import LIMITS
from deepdecs_ros.simulation.sampling import labelled_encounters

_QUIET_RUNS, _CHANGED_RUNS, _BEFORE_CHANGE = 1000, 40, 1000


def _first_alarm(test: DriftTest, cells: Array) -> float:
    for number, cell in enumerate(cells.tolist(), 1):
        test.observe(cell % 2, cell // 2)
        if test.alarm:
            return number
    return math.inf


def drift(folder: Path) -> Iterator[Figure]:
    bundle, random = Bundle.load(demo_results() / "controller.bundle"), np.random.default_rng(0)
    perceiver, mix = bundle.perceiver(), bundle.class_mix
    assert mix and mix.samples
    inputs, labels = labelled_encounters(200_000, [0, 99], balanced=False, advance=lambda _: None)

    def cells_of(observations: Array) -> Array:
        predicted, outcomes = perceiver.perceive(observations)
        return np.asarray(2 * outcomes + predicted)

    usual, alarms = cells_of(inputs), 0
    for _ in range(_QUIET_RUNS):
        # Each run has a test set and a measured class mix of its own, so their sampling errors count too.
        tested, counts = random.integers(len(labels), size=bundle.counts.sum()), np.zeros_like(bundle.counts)
        np.add.at(counts, (usual[tested] // 2, labels[tested], usual[tested] % 2), 1)
        share = random.choice(labels, mix.samples).mean()
        test = DriftTest(counts, ClassMix([1 - share, share], mix.samples))
        alarms += _first_alarm(test, random.choice(usual, HORIZON)) < math.inf
    work = f"runs of {HORIZON:,} decisions with a false alarm"
    yield Figure(work, f"{alarms} of {_QUIET_RUNS:,}", "1 %", alarms <= _QUIET_RUNS / 100)

    sensors = {
        "sensor biased: 1 m too far ahead": inputs + [0, 1, 0, 0, 0] / LIMITS,
        "sensor biased: 0.5 m/s too fast": inputs + [0, 0, 0.5, 0, 0] / LIMITS,
        "sensor biased: distances 1.5 times too long": inputs * [1.5, 1.5, 1, 1, 1],
        **{f"sensor noise of {s:.0%} of each limit": inputs + random.normal(0, s, inputs.shape) for s in (0.1, 0.6, 1)},
    }
    changes = {}
    for work, observations in sensors.items():
        cells = cells_of(observations)
        before, after = ((seen[labels == 1] % 2 == 0).mean() for seen in (usual, cells))
        changes[f"{work} (the network misses {after:.0%} of collision courses, not {before:.0%})"] = cells
    for factor in (1.5, 3):
        weights = np.where(labels, factor, (1 - factor * labels.mean()) / (1 - labels.mean()))
        changes[f"{factor:g} times the collision courses"] = random.choice(usual, len(usual), p=weights / weights.sum())
    for work, changed in changes.items():
        runs = (
            np.append(random.choice(usual, _BEFORE_CHANGE), random.choice(changed, HORIZON))
            for _ in range(_CHANGED_RUNS)
        )
        delays = np.array([_first_alarm(DriftTest(bundle.counts, mix), run) for run in runs]) - _BEFORE_CHANGE
        median = np.percentile(delays, 50, method="higher")
        usually = f"median delay {median:,.0f} decisions" if median < math.inf else "mostly unseen"
        yield Figure(work, f"{usually}; noticed in {np.isfinite(delays).sum()} of {_CHANGED_RUNS} runs")


BENCHMARKS = (drift,)
