"""Encounters of the paper's world as its bundle perceives them, before and after each change that a monitor should see.

A draw is its cell's position in the flattened confusion counts.
"""

import functools
from typing import NamedTuple

import numpy as np

from benchmarks.workbench import robot_results
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.encounter import LIMITS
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
