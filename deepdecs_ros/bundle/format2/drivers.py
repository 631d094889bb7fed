"""Who decides at each look: a bundle's controller, or one of the simple rules that it is compared with."""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2.driving import Driver, IdealChoice, IdealView
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.contacts import closest_approach
from deepdecs_ros.mobile.person_rows import NOBODY, person_features
from deepdecs_ros.mobile.world import World
from deepdecs_ros.perception.outcomes import outcome_number
from deepdecs_ros.perception.sets import SetPerceiver

_FORECAST_SECONDS = 1.5


class IdealPerceived(NamedTuple):
    predicted: Array  # (looks,)
    outcome: Array  # (looks,)
    rows: Array  # (looks, features): the row that speaks for each look
    logits: Array  # (looks, 2)


def perceive(perceiver: SetPerceiver, world: World, view: IdealView) -> IdealPerceived:
    """What the nodes would make of each look."""
    people, looks, _ = view.sightings
    rows, near = person_features(world, people, view.positions[looks], view.directions[looks])
    # Every look has the row of nobody, but the network need see it only once: as row 0.
    rows = np.vstack([NOBODY, rows])
    inputs, logits = perceiver.infer_rows(rows)
    count = len(view.legs)
    members = np.concatenate([np.zeros(count, dtype=int), 1 + np.arange(len(near))])
    worst = members[perceiver.worst_rows(logits[members], np.concatenate([np.arange(count), looks[near]]))]
    distinct, back = np.unique(worst, return_inverse=True)
    outcomes = perceiver.outcomes(inputs[distinct], logits[distinct])
    return IdealPerceived(perceiver.classify(logits[distinct])[back], outcomes[back], rows[worst], logits[worst])


def chances_of_going(policy: Policy) -> Array:
    """(predicted class, outcome). The gate stops on the safe action, which is also taken where the table has no row."""
    if read := [*policy.state_names, *policy.initial_memory]:
        raise InputError(
            f"among people the controller may read only the class and the verifiers, not {', '.join(read)}"
        )
    chances = np.zeros((len(policy.classes), math.prod(policy.grades)))
    for situation, choices in policy.table.items():
        outcome = outcome_number(situation.grades, policy.grades)
        chances[situation.predicted, outcome] = 1 - choices.get(policy.safe_action, 0.0)
    return chances


def controller(perceiver: SetPerceiver, policy: Policy, world: World, random: np.random.Generator) -> Driver:
    chances = chances_of_going(policy)

    def decide(view: IdealView) -> IdealChoice:
        predicted, outcome, _, _ = perceive(perceiver, world, view)
        return IdealChoice(random.random(len(predicted)) < chances[predicted, outcome], predicted, outcome)

    return decide


def bundle_driver(bundle: Bundle, random: np.random.Generator, policy: Policy | None = None) -> Driver:
    """A crowd bundle's network, with its own policy or another."""
    assert bundle.world, "only a crowd bundle can drive among people"
    return controller(SetPerceiver.of(bundle.perceiver()), policy or bundle.policy, bundle.world, random)


def always_go(view: IdealView) -> IdealChoice:
    return IdealChoice(np.ones(len(view.legs), dtype=bool))


def stop_zone(radius: float) -> Driver:
    """Waits while anyone is within `radius` of the robot's centre."""

    def decide(view: IdealView) -> IdealChoice:
        people, looks, _ = view.sightings
        return _unless(np.abs(people.positions - view.positions[looks]) < radius, view)

    return decide


def constant_velocity(world: World, margin: float) -> Driver:
    """Waits while anyone, going on as they are, would soon come within `margin` of touching the driving robot."""

    def decide(view: IdealView) -> IdealChoice:
        people, looks, _ = view.sightings
        closing = people.recent_velocities - world.speed * view.directions[looks]
        gaps, _ = closest_approach(people.positions - view.positions[looks], closing, _FORECAST_SECONDS)
        return _unless(gaps < world.reach + margin, view)

    return decide


def _unless(in_the_way: Array, view: IdealView) -> IdealChoice:
    return IdealChoice(np.bincount(view.sightings.looks[in_the_way], minlength=len(view.legs)) == 0)
