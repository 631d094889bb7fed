"""Synthetic people of the kinds that a recording of a busy hall lacks: who stand, queue, stroll or run.

Each party walks to a random place, may stay there for a while, and walks off. Nobody minds the robot.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import Area, Tracks


class Habit(NamedTuple):
    """Each pair is a range to draw from."""

    speed: tuple[float, float]
    stay: tuple[float, float]  # seconds
    party: tuple[int, int]  # people, in a row


HABITS = {
    "standing": Habit((0.6, 1.4), (20, 120), (1, 1)),
    "queueing": Habit((0.4, 0.8), (20, 60), (2, 4)),
    "pausing": Habit((0.5, 1.4), (2, 10), (1, 2)),
    "strolling": Habit((0.15, 0.8), (0, 0), (1, 1)),
    "walking": Habit((0.8, 1.7), (0, 0), (1, 2)),
    "running": Habit((1.8, 3.2), (0, 0), (1, 1)),
}
_WALK_METRES = 6.0
_SAMPLE_SECONDS = 0.4
#: Speeding up and slowing down are smoothed over this many samples.
_EASING = np.ones(3) / 3
_SPACING = (0.7, 1.0)
_MOST_SWAY = 0.015
#: Of a walk's direction, in radians for each root of a metre.
_MOST_WANDER = 0.15


def everyday_people(present: Mapping[str, float], area: Area, span: tuple[float, float], seed: list[int]) -> Tracks:
    """`present` is the mean number of people of each of the `HABITS`, throughout the `span` of time."""
    random, paths = np.random.default_rng(seed), []
    for name, mean in present.items():
        habit = HABITS[name]
        seconds = np.mean(habit.stay) + 2 * _WALK_METRES / np.mean(habit.speed)
        earliest = span[0] - habit.stay[1] - 2 * _WALK_METRES / habit.speed[0]
        parties = random.poisson(mean / np.mean(habit.party) / seconds * (span[1] - earliest))
        for start in random.uniform(earliest, span[1], parties):
            place = complex(random.uniform(area.left, area.right), random.uniform(area.bottom, area.top))
            paths += [(start + _SAMPLE_SECONDS * np.arange(len(one)), place + one) for one in _party(habit, random)]
    times, places = (np.concatenate([np.zeros(0), *(path[field] for path in paths)]) for field in (0, 1))
    ids = np.repeat(np.arange(len(paths)), [len(path[0]) for path in paths])
    within = (span[0] <= times) & (times <= span[1])
    return Tracks.of(times[within], ids[within], places[within])


def _party(habit: Habit, random: np.random.Generator) -> list[Array]:
    """Each member's samples, about the place where they stay."""
    speed, stay = random.uniform(*habit.speed), round(random.uniform(*habit.stay) / _SAMPLE_SECONDS)
    stride = speed * _SAMPLE_SECONDS
    walk = round(_WALK_METRES / stride)
    strides = np.convolve(np.repeat([stride, 0.0, stride], [walk, stay, walk]), _EASING, "same")
    turns = random.normal(size=len(strides)) * random.uniform(0, _MOST_WANDER) * np.sqrt(strides)
    turns[[0, walk + stay // 2]] = random.uniform(0, 2 * np.pi, 2) * [1, stay > 0]
    path = np.cumsum(strides * np.exp(1j * np.cumsum(turns)))

    row = random.uniform(*_SPACING) * np.exp(2j * np.pi * random.random())
    sways = random.uniform(0, _MOST_SWAY) * random.normal(size=(habit.party[1], 2 * len(path))).view(complex)
    members = random.integers(habit.party[0], habit.party[1] + 1)
    return [path - path[walk] + member * row + sways[member] for member in range(members)]
