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
from deepdecs_ros.scene.encounters import AGENT_PROBABILITY, WAIT_SECONDS, draw_encounters
from deepdecs_ros.simulation.screening import drive_all, free_leg_seconds


class Fleet(NamedTuple):
    perceiver: Perceiver
    go_probabilities: Array  # (controllers, outcomes, predicted classes)

    @classmethod
    def of(cls, perceiver: Perceiver, policies: Sequence[Policy]) -> "Fleet":
        return cls(perceiver, np.array([_go_probabilities(policy) for policy in policies]))


class Journey(NamedTuple):
    legs: int
    seed: list[int]


def situations(journey: Journey) -> Iterator[tuple[Array, Array, Array]]:
    """Endless blocks of: whether an agent is nearby, its encounter, and the uniform number that decides."""
    random = np.random.default_rng(journey.seed)
    size = min(2 * journey.legs, 1024)
    while True:
        yield random.random(size) < AGENT_PROBABILITY, draw_encounters(random, size), random.random(size)


def drive_journey(fleet: Fleet, journey: Journey) -> Array:
    """(controllers, 4): for each, the fields of a `Tally`."""
    count = len(fleet.go_probabilities)
    totals, waited = np.zeros((count, 4)), np.zeros(count, dtype=int)
    for nearby, encounters, luck in situations(journey):
        goes = np.ones((count, len(nearby)), dtype=bool)
        if nearby.any():
            predicted, outcomes = fleet.perceiver.perceive(encounters[nearby])
            goes[:, nearby] = luck[nearby] < fleet.go_probabilities[:, outcomes, predicted]
        goes &= np.cumsum(goes, axis=1) + totals[:, :1] <= journey.legs
        collided, seconds = np.zeros(len(nearby), dtype=bool), np.full(len(nearby), free_leg_seconds())
        driven = nearby & goes.any(axis=0)
        collided[driven], seconds[driven] = drive_all(encounters[driven])
        # Every situation since a controller last went was a wait.
        places = np.arange(len(nearby))
        last_gone = np.maximum.accumulate(np.column_stack([-1 - waited, np.where(goes, places, -(2**40))]), axis=1)
        times = goes * (seconds + WAIT_SECONDS * (places - last_gone[:, :-1] - 1))
        waited = places[-1] - last_gone[:, -1]
        totals += np.column_stack([column.sum(axis=1) for column in (goes, goes & collided, times, times**2)])
        if (totals[:, 0] == journey.legs).all():
            break
    return totals


def _go_probabilities(policy: Policy) -> Array:
    if policy.state_names or policy.initial_memory:
        raise InputError("bulk validation takes controllers that read only the predicted class and the verifiers")
    table = np.zeros((math.prod(policy.grades), len(policy.classes)))
    for outcome, predicted in np.ndindex(table.shape):
        choices = policy.table.get(Situation((), (), predicted, outcome_values(outcome, policy.grades)), {})
        table[outcome, predicted] = sum(p for name, p in choices.items() if name != policy.safe_action)
    return table
