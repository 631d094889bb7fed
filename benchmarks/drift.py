"""False alarms and delays of the drift test, with the demo's network and verifiers."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import Figure, demo_results
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.bundle import Bundle, ClassMix
from deepdecs_ros.control.drift import HORIZON, DriftTest
from deepdecs_ros.simulation.encounters import LIMITS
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

    changes = {
        f"sensor biased by {metres:g} m {direction}": cells_of(inputs + metres * np.eye(5)[axis] / LIMITS)
        for direction, axis, metres in (("ahead", 1, 1), ("ahead", 1, 3), ("sideways", 0, 1), ("sideways", 0, 5))
    }
    for share in (0.1, 0.3):
        noisy = inputs + random.normal(0, share, inputs.shape)
        changes[f"sensor noise of {share:.0%} of each limit"] = cells_of(noisy)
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
