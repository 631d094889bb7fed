"""Many legs at once, for data sets and model constants. Box2D drives only those in which a contact is possible."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.encounter import LIMITS
from deepdecs_ros.sim.paper.encounters import draw_encounters
from deepdecs_ros.sim.paper.physics import MAX_STEPS, RADIUS, STEP_SECONDS, Arena
from deepdecs_ros.workers import Workers

# Box2D adds positions in float32, which over 600 steps strays by less than 0.001 m.
_DRIFT = 0.005
_TOP_CLOSING_SPEED = 1.0 + LIMITS[2]
_BATCH = 1024
_STRIDES = (24, 4, 1)


@functools.cache
def free_path() -> Array:
    """(steps + 1,) complex: where Box2D has the robot at each step of a leg with no contact."""
    world = Arena(None)
    path = [0j]
    for command in iter(world.steer, None):
        world.step(*command)
        path.append(complex(*world.robot.position))
    return np.array(path)


def free_leg_seconds() -> float:
    """How long a leg with no contact takes."""
    return (len(free_path()) - 1) * STEP_SECONDS


def may_touch(encounters: Array) -> Array:
    """(n,) bool: False only where the discs stay apart for the whole leg.

    The distance is sampled at ever finer strides. Between two samples the discs close in at no more than their top
    speeds, so each pass rules out the encounters that stay further apart than that could make up for.
    """
    near = np.zeros(len(encounters), dtype=bool)
    last = len(free_path()) - 1
    for start in range(0, len(encounters), _BATCH):
        rows = np.arange(start, min(start + _BATCH, len(encounters)))
        for stride in _STRIDES:
            steps = np.append(np.arange(0, last, stride), last)
            unseen_approach = _TOP_CLOSING_SPEED * STEP_SECONDS * (stride // 2)
            rows = rows[_closest(encounters[rows], steps) <= 2 * RADIUS + _DRIFT + unseen_approach]
        near[rows] = True
    return near


def _closest(encounters: Array, steps: Array) -> Array:
    """(n,): the least distance between the centres at these steps.

    Until a contact, the agent's steps of equal length and equal turn sum in closed form, to a chord of a circle.
    """
    x, y, speed, heading, turn_rate = (encounters * LIMITS).T[:, :, None]
    half_turn = np.where(turn_rate == 0, 1e-30, turn_rate * STEP_SECONDS / 2)
    chord = speed * STEP_SECONDS * np.sin(steps * half_turn) / np.sin(half_turn)
    agent = x + 1j * y + chord * np.exp(1j * (heading + (steps + 1) * half_turn))
    return np.asarray(np.abs(agent - free_path()[steps]).min(axis=1))


def drive_all(encounters: Array, *, until_contact: bool = False) -> tuple[Array, Array]:
    """Whether each leg collides and its seconds, both (n,): exactly what `World.drive` gives for each."""
    collided, seconds = np.zeros(len(encounters), dtype=bool), np.full(len(encounters), free_leg_seconds())
    for row in np.flatnonzero(may_touch(encounters)):
        collided[row], seconds[row] = Arena(encounters[row]).drive(until_contact=until_contact)
    return collided, seconds


_SAMPLING_BATCH = 2000


class Measurement(NamedTuple):
    """Samples of a quantity that lies from `lowest` to `highest`. Their mean is the model's constant."""

    values: Array
    lowest: float
    highest: float
    #: The input behind each value, where the mean may differ with what the network makes of it.
    observations: Array | None = None


def labelled_encounters(
    count: int, seed: list[int], *, balanced: bool, advance: Callable[[int], None]
) -> tuple[Array, Array]:
    """Features (count, 5) and classes (count,): 1 on a collision course. Unless `balanced`, they are representative."""
    features, labels = [], []
    # How many more of each class may be kept.
    room = np.array([count - count // 2, count // 2] if balanced else [count, count])
    left = count
    for encounters, collided, _ in _driven(itertools.count(), seed, until_contact=True):
        rank_in_class = np.where(collided, np.cumsum(collided), np.cumsum(~collided))
        kept = np.flatnonzero(rank_in_class <= room[collided.astype(int)])[:left]
        features.append(encounters[kept])
        labels.append(collided[kept].astype(int))
        room -= np.bincount(labels[-1], minlength=2)
        left -= len(kept)
        advance(len(kept))
        if not left:
            break
    order = np.random.default_rng([*seed, 0, 1]).permutation(count)
    return np.concatenate(features)[order], np.concatenate(labels)[order]


def measure(count: int, seed: list[int], *, advance: Callable[[int], None]) -> dict[str, Measurement]:
    """Drive `count` fresh encounters to the end, for the constants that a model can take from the world."""
    batches = []
    for batch in _driven(range(math.ceil(count / _SAMPLING_BATCH)), seed, until_contact=False):
        batches.append(batch)
        advance(_SAMPLING_BATCH)
    encounters, collided, seconds = (np.concatenate(column)[:count] for column in zip(*batches, strict=True))
    free = free_leg_seconds()
    return {
        "collision_course": Measurement(collided.astype(float), 0.0, 1.0),
        "free_leg_time": Measurement(seconds[~collided], free, free),
        "collision_leg_time": Measurement(seconds[collided], 0.0, MAX_STEPS * STEP_SECONDS, encounters[collided]),
    }


def _driven(numbers: Iterable[int], seed: list[int], *, until_contact: bool) -> Iterator[tuple[Array, Array, Array]]:
    with Workers((seed, until_contact), processes=True) as workers:
        yield from workers.map(_drive_batch, numbers)


def _drive_batch(settings: tuple[list[int], bool], number: int) -> tuple[Array, Array, Array]:
    """Encounters (batch, 5), whether each collides, and its seconds. The worker does not change them."""
    seed, until_contact = settings
    encounters = draw_encounters(np.random.default_rng([*seed, number + 1]), _SAMPLING_BATCH)
    return encounters, *drive_all(encounters, until_contact=until_contact)
