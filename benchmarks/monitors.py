"""Delays and false alarms of the guarantee and drift monitors in the paper's world, before and after each change.

A draw is its cell's position in the flattened confusion counts.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.workbench import Figure, robot_results
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle, ClassMix
from deepdecs_ros.bundle.promises import Ratio
from deepdecs_ros.mobile.encounter import LIMITS
from deepdecs_ros.monitors.draws import DrawMonitor
from deepdecs_ros.monitors.drift import HORIZON, DriftTest
from deepdecs_ros.monitors.guarantee import GuaranteeMonitor, MonitorOptions
from deepdecs_ros.sim.paper.sampling import labelled_encounters

BEFORE_CHANGE = 1000
_ENCOUNTERS = 200_000


class Change(NamedTuple):
    name: str
    draws: Array  # (encounters,)
    missed: float  # the share of collision courses that are predicted to be clear
    growth: float  # misses for each draw, over those before the change

    def __str__(self) -> str:
        return f"{self.name} ({self.missed:.1%} of collision courses missed, {self.growth:.1f} times the misses)"


@functools.cache
def paper_world() -> tuple[Bundle, Change, list[Change]]:
    """The bundle, the world as it was measured, and the changes."""
    bundle, random = Bundle.load(robot_results() / "controller.bundle"), np.random.default_rng(0)
    perceiver, shape = bundle.perceiver(), bundle.counts.shape
    inputs, labels = labelled_encounters(_ENCOUNTERS, [0, 99], balanced=False, advance=lambda _: None)

    def draws_of(observations: Array) -> Array:
        predicted, outcomes = perceiver.perceive(observations)
        return np.asarray(np.ravel_multi_index((outcomes, labels, predicted), shape))

    def misses_and_courses(draws: Array) -> tuple[int, int]:
        _, true_classes, predicted = np.unravel_index(draws, shape)
        return int((true_classes > predicted).sum()), int(true_classes.sum())

    def change(name: str, draws: Array) -> Change:
        misses, courses = misses_and_courses(draws)
        return Change(name, draws, misses / courses, misses / misses_and_courses(usual)[0])

    usual = draws_of(inputs)
    sensors = {
        "sensor biased: 1 m too far ahead": inputs + [0, 1, 0, 0, 0] / LIMITS,
        "sensor biased: 0.5 m/s too fast": inputs + [0, 0, 0.5, 0, 0] / LIMITS,
        "sensor biased: distances 1.5 times too long": inputs * [1.5, 1.5, 1, 1, 1],
        **{f"sensor noise of {s:.0%} of each limit": inputs + random.normal(0, s, inputs.shape) for s in (0.1, 0.6, 1)},
    }
    changes = [change(name, draws_of(observations)) for name, observations in sensors.items()]
    for factor in (1.5, 3):
        weights = np.where(labels, factor, (1 - factor * labels.mean()) / (1 - labels.mean()))
        draws = random.choice(usual, len(usual), p=weights / weights.sum())
        changes.append(change(f"{factor:g} times the collision courses", draws))
    return bundle, change("no change", usual), changes


def describe_delays(delays: Array, unit: str) -> str:
    """`delays` are infinite for the runs that noticed nothing."""
    median = np.percentile(delays, 50, method="higher")
    usually = f"median delay {median:,.0f} {unit}" if np.isfinite(median) else "mostly unseen"
    return f"{usually}; noticed in {np.isfinite(delays).sum()} of {len(delays)} runs"


QUIET_DECISIONS, QUIET_RUNS = 100_000, 300
_CHANGED_RUNS, _AFTER_CHANGE, _DRAWS_PER_STEP = 100, 10_000, 20
#: Changes that multiply the misses by this have a target. It is a little under 3, which sampling may have blurred.
_TRIPLED = 2.75
_CHECKED_AT = (100, 1000, 10_000)


def on_the_edge(bundle: Bundle, truths: Mapping[str, float]) -> Bundle:
    """The bundle with no slack: it promises exactly the true values. No promise that holds is harder on a monitor."""
    predictions = {
        name: dataclasses.replace(bundle.predictions[name], value=truth, low=truth, high=truth)
        for name, truth in truths.items()
    }
    promises = {name: dataclasses.replace(promise, limits=()) for name, promise in bundle.promises.items()}
    return dataclasses.replace(bundle, predictions=predictions, promises=promises)


def misses_truth(monitor: GuaranteeMonitor, truths: Mapping[str, float]) -> bool:
    """Whether any interval leaves out the true value, or is withheld."""
    readings = monitor.readings()
    return not all(name in readings and readings[name].low <= truths[name] <= readings[name].high for name in truths)


def alarm_figure(work: str, alarms: int) -> Figure:
    return Figure(work, f"{alarms} of {QUIET_RUNS}", "1 %", alarms <= QUIET_RUNS / 100)


def _true_values(bundle: Bundle, draws: Array) -> dict[str, float]:
    """What the model gives for each objective if draws fall as these do."""
    values = {}
    for name in bundle.predictions:
        terms = bundle.promises[name].terms
        assert isinstance(terms, Ratio)
        values[name] = float(terms.amounts.ravel()[draws].sum() / terms.exposures.ravel()[draws].sum())
    return values


def _delays(bundle: Bundle, before: Array, after: Array) -> tuple[float, float]:
    """Until any warning, and until one of a broken promise. A run that warns before the change has noticed nothing."""
    monitor, warned = DrawMonitor(bundle, MonitorOptions()), math.inf
    monitor.add_draws(before)
    if monitor.ever_warned:
        return math.inf, math.inf
    for end in range(_DRAWS_PER_STEP, len(after) + 1, _DRAWS_PER_STEP):
        monitor.add_draws(after[end - _DRAWS_PER_STEP : end])
        if monitor.ever_warned:
            warned = min(warned, end)
        if monitor.ever_alarmed:
            return warned, end
    return warned, math.inf


def delays(folder: Path) -> Iterator[Figure]:
    (bundle, usual, changes), random = paper_world(), np.random.default_rng(3)
    for change in changes:
        runs = (
            (random.choice(usual.draws, BEFORE_CHANGE), random.choice(change.draws, _AFTER_CHANGE))
            for _ in range(_CHANGED_RUNS)
        )
        warned, broken = np.transpose([_delays(bundle, *run) for run in runs])
        figure = Figure(f"{change}: any warning", describe_delays(warned, "labelled decisions"))
        if change.growth >= _TRIPLED:
            met = np.isfinite(warned).mean() >= 0.95 and np.percentile(warned, 50, method="higher") <= 2000
            figure = figure._replace(target="95 % of runs, median 2,000", met=bool(met))
        yield figure
        values = ", ".join(f"{name} {value:.4g}" for name, value in _true_values(bundle, change.draws).items())
        yield Figure(f"the same ({values}): a broken promise", describe_delays(broken, "labelled decisions"))


def false_alarms(folder: Path) -> Iterator[Figure]:
    (bundle, usual, _), random = paper_world(), np.random.default_rng(4)
    truths, alarms, uncovered = _true_values(bundle, usual.draws), 0, 0
    for _ in range(QUIET_RUNS):
        # The early warning rests on the test set, so each run draws one of its own.
        counts = np.bincount(random.choice(usual.draws, bundle.counts.sum()), minlength=bundle.counts.size)
        edge = dataclasses.replace(on_the_edge(bundle, truths), counts=counts.reshape(bundle.counts.shape))
        monitor, missed = DrawMonitor(edge, MonitorOptions()), False
        for draws in np.split(random.choice(usual.draws, QUIET_DECISIONS), _CHECKED_AT):
            monitor.add_draws(draws)
            missed |= misses_truth(monitor, truths)
        alarms, uncovered = alarms + monitor.ever_warned, uncovered + missed
    yield Figure(f"{usual}, in the last run", "; ".join(monitor.describe()))
    yield alarm_figure(f"runs of {QUIET_DECISIONS:,} decisions with a warning, if the true values are promised", alarms)
    work = "runs in which an interval missed the truth"
    yield Figure(work, f"{uncovered} of {QUIET_RUNS}", "5 %", uncovered <= QUIET_RUNS / 20)


_DRIFT_QUIET_RUNS, _DRIFT_CHANGED_RUNS = 1000, 40


def _first_alarm(counts: Array, mix: ClassMix | None, draws: Array) -> float:
    test = DriftTest(counts, mix)
    outcomes, _, predicted = np.unravel_index(draws, counts.shape)
    for number, seen in enumerate(zip(predicted.tolist(), outcomes.tolist(), strict=True), 1):
        test.observe(*seen)
        if test.alarm:
            return number
    return math.inf


def drift_false_alarms(folder: Path) -> Iterator[Figure]:
    (bundle, usual, _), random = paper_world(), np.random.default_rng(1)
    assert bundle.class_mix and bundle.class_mix.samples
    shape, samples, alarms = bundle.counts.shape, bundle.class_mix.samples, 0
    for _ in range(_DRIFT_QUIET_RUNS):
        # Each run has a test set and a measured class mix of its own, so their sampling errors count too.
        counts = np.bincount(random.choice(usual.draws, bundle.counts.sum()), minlength=bundle.counts.size)
        share = np.unravel_index(random.choice(usual.draws, samples), shape)[1].mean()
        mix = ClassMix([1 - share, share], samples)
        alarms += _first_alarm(counts.reshape(shape), mix, random.choice(usual.draws, HORIZON)) < math.inf
    work = f"drift: runs of {HORIZON:,} decisions with a false alarm"
    yield Figure(work, f"{alarms} of {_DRIFT_QUIET_RUNS:,}", "1 %", alarms <= _DRIFT_QUIET_RUNS / 100)


def drift_delays(folder: Path) -> Iterator[Figure]:
    (bundle, usual, changes), random = paper_world(), np.random.default_rng(2)
    for change in changes:
        runs = (
            np.append(random.choice(usual.draws, BEFORE_CHANGE), random.choice(change.draws, HORIZON))
            for _ in range(_DRIFT_CHANGED_RUNS)
        )
        alarms = np.array([_first_alarm(bundle.counts, bundle.class_mix, run) for run in runs])
        yield Figure(f"{change}: drift", describe_delays(alarms - BEFORE_CHANGE, "decisions"))


BENCHMARKS = (delays, false_alarms, drift_delays, drift_false_alarms)
