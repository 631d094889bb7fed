"""Driving by the network, its verifiers and a table, as the nodes do."""

import math
from typing import NamedTuple

import numpy as np

from deepdecs.mobile.braking.engine import Choice, Driver, View
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.features import feature_rows
from deepdecs_ros.mobile.plan_perceiver import PlanPerceiver
from deepdecs_ros.perception.outcomes import outcome_number


class Perceived(NamedTuple):
    predicted: Array  # (looks,)
    outcome: Array  # (looks,)
    logits: Array  # (looks, classes)


def perceive(perceiver: PlanPerceiver, view: View) -> Perceived:
    """What the nodes would make of each look."""
    rows = feature_rows(view.world, view.people, view.ways, view.pace)
    # Most looks have no row, and are all alike. They are judged once, as one more scene.
    scenes, scene_of_row = np.unique(rows.scenes, return_inverse=True)
    logits = perceiver.network.logits(perceiver.risks(rows.features), scene_of_row, rows.plans, len(scenes) + 1)
    predicted, outcome = perceiver.classify(logits), perceiver.outcomes(np.zeros((len(logits), 0)), logits)
    place = np.full(len(view.legs), len(scenes))
    place[scenes] = np.arange(len(scenes))
    return Perceived(predicted[place].astype(np.int8), outcome[place].astype(np.int16), logits[place])


def controller(perceiver: PlanPerceiver, policy: Policy) -> Driver:
    """Its notes are each look's `predicted` class and `outcome`. Where the table has no row, it stops."""
    if read := [*policy.state_names, *policy.initial_memory]:
        raise InputError(
            f"among people the controller may read only the class and the verifiers, not {', '.join(read)}"
        )
    shares = np.array([action.share for action in policy.actions.values()])
    chances = np.zeros((len(policy.classes), math.prod(policy.grades), len(shares)))
    chances[..., list(policy.actions).index(policy.safe_action)] = 1
    for situation, choices in policy.table.items():
        row = [choices.get(name, 0.0) for name in policy.actions]
        chances[situation.predicted, outcome_number(situation.grades, policy.grades)] = row
    limits = np.cumsum(chances, axis=-1)[..., :-1]

    def decide(view: View) -> Choice:
        predicted, outcome, _ = perceive(perceiver, view)
        actions = (view.random.random((len(predicted), 1)) >= limits[predicted, outcome]).sum(axis=1)
        return Choice(shares[actions], {"predicted": predicted, "outcome": outcome})

    return decide


def bundle_driver(bundle: Bundle, policy: Policy | None = None) -> Driver:
    """A bundle's network, with its own policy or another."""
    return controller(PlanPerceiver.of(bundle.perceiver()), policy or bundle.policy)
