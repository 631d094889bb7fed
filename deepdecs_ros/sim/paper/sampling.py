"""Data sets and model constants, drawn from the world."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.sim.paper.encounters import draw_encounters
from deepdecs_ros.sim.paper.physics import MAX_STEPS, STEP_SECONDS
from deepdecs_ros.sim.paper.screening import drive_all, free_leg_seconds
from deepdecs_ros.workers import Workers

_BATCH = 2000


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
    for batch in _driven(range(math.ceil(count / _BATCH)), seed, until_contact=False):
        batches.append(batch)
        advance(_BATCH)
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
    encounters = draw_encounters(np.random.default_rng([*seed, number + 1]), _BATCH)
    return encounters, *drive_all(encounters, until_contact=until_contact)
