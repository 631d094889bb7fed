"""Driving rollouts by the network, its verifiers and a table, as the nodes do, and fitting those verifiers."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepdecs.mobile.rollouts import Choice, RolloutPolicy, View
from deepdecs.study.sections import VerifierPlan
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.features import FEATURES, feature_rows
from deepdecs_ros.mobile.labels import AT_FAULT, HARMS
from deepdecs_ros.mobile.perceiver import PlanPerceiver
from deepdecs_ros.mobile.primitives import DELAYS, FIRST_ACTIONS, GO, STOP, shares_of
from deepdecs_ros.mobile.world import AT_FAULT_SPEED
from deepdecs_ros.perception.calibration import fit_temperature
from deepdecs_ros.perception.outcomes import outcome_number
from deepdecs_ros.perception.perceiver import Perceiver, VerifierSettings
from deepdecs_ros.perception.plan_network import PlanNetwork
from deepdecs_ros.perception.verifiers import Learnt, verifier_class
from deepdecs_ros.sim.rates import LegOutcomes


class Perceived(NamedTuple):
    predicted: Array  # (looks,)
    outcome: Array  # (looks,)
    logits: Array  # (looks, classes)


def perceive(perceiver: PlanPerceiver, view: View) -> Perceived:
    """What the nodes would make of each look."""
    rows = feature_rows(view.world, view.people, view.arcs, view.pace)
    # Most looks have no row, and are all alike. They are judged once, as one more scene.
    scenes, scene_of_row = np.unique(rows.scenes, return_inverse=True)
    logits = perceiver.network.logits(perceiver.risks(rows.features), scene_of_row, rows.plans, len(scenes) + 1)
    predicted, outcome = perceiver.classify(logits), perceiver.outcomes(np.zeros((len(logits), 0)), logits)
    place = np.full(len(view.legs), len(scenes))
    place[scenes] = np.arange(len(scenes))
    return Perceived(predicted[place].astype(np.int8), outcome[place].astype(np.int16), logits[place])


def controller(perceiver: PlanPerceiver, policy: Policy) -> RolloutPolicy:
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


def bundle_policy(bundle: Bundle, policy: Policy | None = None) -> RolloutPolicy:
    """A bundle's network, with its own policy or another."""
    return controller(PlanPerceiver.of(bundle.perceiver()), policy or bundle.policy)


#: The risk that standing until the horizon is worth in an empty hall. It sets where k̂ changes; the table can act
#: sooner or later than that.
_PRICE_OF_STANDING = 0.03
#: Time lost in a crowd is also time in which someone may walk into the robot. So standing costs, on top, the harm
#: that a robot which never waits does in this many seconds.
_EXPOSED_SECONDS = 0.45


def weighing_plans(rows: Perceiver, never_waiting: LegOutcomes) -> PlanPerceiver:
    """`rows` has the network that judges one row, and no verifiers."""
    if rows.network.input_shape != (len(FEATURES),):
        raise InputError(f"for a robot that brakes the network takes one row of {', '.join(FEATURES)}")
    harm = np.take(HARMS, np.where(never_waiting.impact > AT_FAULT_SPEED, AT_FAULT, never_waiting.touched))
    price = _PRICE_OF_STANDING + _EXPOSED_SECONDS * harm.sum() / never_waiting.seconds.sum()
    network = PlanNetwork(rows.network, HARMS, FIRST_ACTIONS.tolist(), (price * DELAYS).tolist())
    return PlanPerceiver(network, list(range(STOP + 1)), rows.preprocessing)


def trusting(perceiver: PlanPerceiver) -> RolloutPolicy:
    """It takes the action that the predicted class calls for, and notes the `logits`."""

    def decide(view: View) -> Choice:
        predicted, _, logits = perceive(perceiver, view)
        return Choice(shares_of(view.world)[predicted], {"logits": logits})

    return decide


def with_verifiers(
    bare: PlanPerceiver, plans: Sequence[VerifierPlan], logits: Array, true: Array
) -> tuple[PlanPerceiver, float]:
    """The perceiver and its temperature, from the logits (looks, classes) and true classes of a trusting robot."""
    temperature, settings = fit_temperature(logits, true), []
    learnt: dict[str, Learnt] = {}
    for plan in plans:
        if verifier_class(plan.method).needs_input:
            raise InputError(f"verifier '{plan.name}' judges one input, and a look is many; use confidence or gloro")
        options = {"temperature": temperature} if plan.method == "confidence" else {}
        settings.append(VerifierSettings(plan.name, plan.method, sorted(plan.thresholds), options | plan.options))
        if plan.method == "gloro":
            learnt[plan.name] = {"bounds": bare.network.margin_bound() * (1 - np.eye(bare.network.outputs))}
    untuned = dataclasses.replace(bare, settings=settings, learnt=learnt)

    nothing = np.zeros(0, dtype=int)
    empty = bare.network.logits(np.zeros(0), nothing, nothing, 1)
    for index, (plan, verifier) in enumerate(zip(plans, untuned.verifiers.values(), strict=True)):
        if plan.tune:
            scores, (of_nobody,) = (verifier.score(np.zeros((len(one), 0)), one) for one in (logits, empty))
            thresholds = _where_decisions_change(scores, of_nobody, bare.classify(logits), plan.grade_count)
            settings[index] = dataclasses.replace(settings[index], thresholds=thresholds)
    return dataclasses.replace(untuned, settings=settings), temperature


def _where_decisions_change(scores: Array, of_nobody: float, predicted: Array, grades: int) -> list[float]:
    """A look that scores as well as an empty hall is beyond doubt, and most do. The grades share out the doubtful ones.

    Those are the others that are not predicted as go, and as many again of the least sure that are.
    """
    doubtful, going = scores < of_nobody, predicted == GO
    yielding = scores[doubtful & ~going]
    contested = np.concatenate([yielding, np.sort(scores[doubtful & going])[: max(len(yielding), 1)]])
    return list(np.quantile(contested if len(contested) else [of_nobody], np.arange(1, grades) / grades).tolist())
