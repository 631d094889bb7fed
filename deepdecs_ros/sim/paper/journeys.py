"""Journeys in bulk: many controllers meet the same fresh situations, through the real network and verifiers."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Policy, Situation
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.sim.paper.encounters import AGENT_PROBABILITY, WAIT_SECONDS, draw_encounters
from deepdecs_ros.sim.paper.sampling import drive_all, free_leg_seconds

_MAX_BLOCK = 1024
_NEVER = -(2**40)  # earlier than any situation


class Fleet(NamedTuple):
    """Controllers that see through one network."""

    perceiver: Perceiver
    go_probabilities: Array  # (controllers, outcomes, predicted classes)

    @classmethod
    def of(cls, perceiver: Perceiver, policies: Sequence[Policy]) -> "Fleet":
        """Raises InputError for a controller that reads more than the predicted class and the verifiers."""
        return cls(perceiver, np.array([_go_probabilities(policy) for policy in policies]))


class Journey(NamedTuple):
    """So many legs, through the situations that the seed gives."""

    legs: int
    seed: list[int]


def situations(journey: Journey) -> Iterator[tuple[Array, Array, Array]]:
    """Endless blocks of: whether an agent is nearby, its encounter, and the uniform number that decides."""
    random = np.random.default_rng(journey.seed)
    size = min(2 * journey.legs, _MAX_BLOCK)
    while True:
        yield random.random(size) < AGENT_PROBABILITY, draw_encounters(random, size), random.random(size)


def drive_journey(fleet: Fleet, journey: Journey) -> Array:
    """(controllers, 4): for each, the fields of a `Tally`.

    A wait ends in a fresh situation, just as a leg does. So all controllers can meet one sequence of situations, and
    differ only in which they go in. Each situation is then perceived once, and driven at most once.
    """
    controllers = len(fleet.go_probabilities)
    totals, waits_so_far = np.zeros((controllers, 4)), np.zeros(controllers, dtype=int)
    legs_done = totals[:, :1]  # a view, (controllers, 1)
    for nearby, encounters, luck in situations(journey):
        goes = np.ones((controllers, len(nearby)), dtype=bool)
        if nearby.any():
            predicted, outcomes = fleet.perceiver.perceive(encounters[nearby])
            goes[:, nearby] = luck[nearby] < fleet.go_probabilities[:, outcomes, predicted]
        goes &= legs_done + np.cumsum(goes, axis=1) <= journey.legs
        collided, seconds = np.zeros(len(nearby), dtype=bool), np.full(len(nearby), free_leg_seconds())
        driven = nearby & goes.any(axis=0)
        collided[driven], seconds[driven] = drive_all(encounters[driven])
        waits, waits_so_far = _waits_before(goes, waits_so_far)
        times = goes * (seconds + WAIT_SECONDS * waits)
        totals += np.column_stack([column.sum(axis=1) for column in (goes, goes & collided, times, times**2)])
        if (legs_done == journey.legs).all():
            break
    return totals


def _waits_before(goes: Array, carried: Array) -> tuple[Array, Array]:
    """The waits since each controller last went: before each situation (controllers, n), and after the last.

    `carried` (controllers,) are those from the block before.
    """
    places = np.arange(goes.shape[1])
    gone_at = np.column_stack([-1 - carried, np.where(goes, places, _NEVER)])
    last_gone = np.maximum.accumulate(gone_at, axis=1)
    return places - last_gone[:, :-1] - 1, places[-1] - last_gone[:, -1]


def _go_probabilities(policy: Policy) -> Array:
    """(outcomes, predicted classes): the chance of any action but the safe one."""
    if policy.state_names or policy.initial_memory:
        raise InputError("bulk validation takes controllers that read only the predicted class and the verifiers")
    table = np.zeros((math.prod(policy.grades), len(policy.classes)))
    for outcome, predicted in np.ndindex(table.shape):
        choices = policy.table.get(Situation((), (), predicted, outcome_values(outcome, policy.grades)), {})
        table[outcome, predicted] = sum(p for name, p in choices.items() if name != policy.safe_action)
    return table
