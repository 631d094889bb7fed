"""Delays and false alarms of the guarantee monitor in the paper's world, where the simulation gives the labels."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from benchmarks.changes import BEFORE_CHANGE, describe_delays, paper_world
from benchmarks.workbench import Figure
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import Ratio
from deepdecs_ros.monitors.guarantee.draw_monitor import DrawMonitor
from deepdecs_ros.monitors.guarantee.monitor import GuaranteeMonitor, MonitorOptions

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


BENCHMARKS = (delays, false_alarms)
