"""Driving rollouts by the network, its verifiers and a table, as the nodes do, and fitting those verifiers."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepdecs.mobile.ground_truth import harms_by_look
from deepdecs.mobile.rollouts import Choice, RolloutPolicy, View
from deepdecs.mobile.study import RiskConfig
from deepdecs.study.sections import VerifierConfig
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.features import FEATURES, POSITION_GAINS, feature_rows
from deepdecs_ros.mobile.labels import true_classes
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import DELAYS, FIRST_ACTIONS, HIGH, LOW, SPEED, STOP, shares_of, speed_levels
from deepdecs_ros.perception.calibration import fit_temperature
from deepdecs_ros.perception.outcomes import outcome_number
from deepdecs_ros.perception.perceiver import Perceiver, VerifierSettings
from deepdecs_ros.perception.primitive_network import SURE_MARGIN, PrimitiveNetwork
from deepdecs_ros.perception.verifiers import Learnt, verifier_class


class Perceived(NamedTuple):
    """The first three are (looks,), and index a table."""

    speed_level: Array
    predicted: Array
    outcome: Array
    risks: Array  # (looks, primitives)
    logits: Array  # (looks, classes)

    @property
    def notes(self) -> dict[str, Array]:
        return {name: getattr(self, name).astype(np.int16) for name in ("speed_level", "predicted", "outcome")}


def perceive(perceiver: PrimitivePerceiver | None, view: View) -> Perceived:
    """What the nodes would make of each look. Without a perceiver, the predicted class is the true one."""
    levels = speed_levels(view.world, view.arcs, view.velocity_state)
    if perceiver is None:
        return Perceived(levels, true_classes(harms_by_look(view)), np.zeros_like(levels), np.zeros(0), np.zeros(0))
    rows = feature_rows(view.world, view.people, view.arcs, view.velocity_state)
    # Most looks have no row, and are all alike. They are judged once, as one more scene.
    scenes, scene_of_row = np.unique(rows.scenes, return_inverse=True)
    risks, logits = perceiver.weigh(rows.features, scene_of_row, rows.primitives, np.append(levels[scenes], LOW))
    place = np.full(len(view.legs), len(scenes))
    place[scenes] = np.arange(len(scenes))
    found = (perceiver.classify(logits), perceiver.outcomes(risks, logits), risks, logits)
    return Perceived(levels, *(values[place] for values in found))


def controller(perceiver: PrimitivePerceiver, policy: Policy) -> RolloutPolicy:
    """Its notes are those of `Perceived`. Where the table has no row, it stops."""
    if read := [name for name in (*policy.state_names, *policy.initial_memory) if name != SPEED]:
        raise InputError(
            f"among people the controller may read only {SPEED}, the class and the verifiers, not {', '.join(read)}"
        )
    shares = np.array([action.share for action in policy.actions.values()])
    chances = np.zeros((HIGH + 1, len(policy.classes), math.prod(policy.grades), len(shares)))
    chances[..., list(policy.actions).index(policy.safe_action)] = 1
    for situation, choices in policy.table.items():
        cell = (*situation.state, situation.predicted, outcome_number(situation.grades, policy.grades))
        chances[(..., *cell, slice(None))] = [choices.get(name, 0.0) for name in policy.actions]
    limits = np.cumsum(chances, axis=-1)[..., :-1]

    def decide(view: View) -> Choice:
        seen = perceive(perceiver, view)
        actions = (view.random.random((len(view.legs), 1)) >= limits[seen[:3]]).sum(axis=1)
        return Choice(shares[actions], seen.notes)

    return decide


def bundle_policy(bundle: Bundle, policy: Policy | None = None) -> RolloutPolicy:
    """A bundle's network, with its own policy or another."""
    return controller(PrimitivePerceiver.of(bundle.perceiver()), policy or bundle.policy)


def by_tables(perceiver: PrimitivePerceiver | None, tables: Array, chosen: Array | None = None) -> RolloutPolicy:
    """`tables` is (tables, speed level, predicted class, outcome) of actions. Leg i uses `chosen[i]`, or the first."""

    def decide(view: View) -> Choice:
        seen = perceive(perceiver, view)
        actions = tables[(0 if chosen is None else chosen[view.legs], *seen[:3])]
        return Choice(shares_of(view.world)[actions], seen.notes)

    return decide


def by_true_class(view: View) -> Choice:
    return Choice(shares_of(view.world)[perceive(None, view).predicted])


def weighing_primitives(rows: Perceiver, risk: RiskConfig) -> PrimitivePerceiver:
    """`rows` has the network that judges one row, and no verifiers."""
    if rows.network.input_shape != (len(FEATURES),):
        raise InputError(f"for a mobile robot the network takes one row of {', '.join(FEATURES)}")
    harms, costs = (0.0, risk.not_at_fault, 1.0), (risk.price * DELAYS).tolist()
    network = PrimitiveNetwork(rows.network, harms, FIRST_ACTIONS.tolist(), costs)
    return PrimitivePerceiver(network, list(range(STOP + 1)), rows.preprocessing)


def trusting(perceiver: PrimitivePerceiver) -> RolloutPolicy:
    """It takes the action that the predicted class calls for, and notes the `risks` and the `logits`."""

    def decide(view: View) -> Choice:
        seen = perceive(perceiver, view)
        return Choice(shares_of(view.world)[seen.predicted], {"risks": seen.risks, "logits": seen.logits})

    return decide


def with_verifiers(
    bare: PrimitivePerceiver, plans: Sequence[VerifierConfig], span: float, risks: Array, logits: Array, true: Array
) -> tuple[PrimitivePerceiver, float]:
    """The perceiver and its temperature, from the looks of a trusting robot.

    A tuned verifier that scores the logits gets thresholds at equal ratios of the break-even price, up to `span`.
    """
    temperature, settings = fit_temperature(logits, true), []
    learnt: dict[str, Learnt] = {}
    for plan in plans:
        kind = "position_gloro" if plan.method == "gloro" else plan.method
        if kind == "position_gloro":
            learnt[plan.name] = {"log_risk_bound": np.array([_position_bound(bare)])}
        elif verifier_class(kind).needs_input:
            raise InputError(f"verifier '{plan.name}' judges one input, and a look is many; use confidence or gloro")
        options = {"temperature": temperature} if kind == "confidence" else {}
        settings.append(VerifierSettings(plan.name, kind, sorted(plan.thresholds), options | plan.options))
    untuned = dataclasses.replace(bare, settings=settings, learnt=learnt)

    is_contested = np.sort(logits, axis=1)[:, -2] > -math.log(span)
    for index, (plan, verifier) in enumerate(zip(plans, untuned.verifiers.values(), strict=True)):
        if not plan.tune:
            continue
        steps = np.arange(1, plan.grade_count)
        if verifier.needs_input:
            scores = verifier.score(risks, logits)[is_contested]
            thresholds = np.quantile(np.append(scores[np.isfinite(scores)], 0), steps / plan.grade_count)
        else:
            margins = math.log(span) * steps / max(plan.grade_count - 1, 2)
            examples = -np.column_stack([0 * margins, margins, 0 * margins + SURE_MARGIN])
            thresholds = verifier.score(np.zeros((len(steps), 0)), examples)
        settings[index] = dataclasses.replace(settings[index], thresholds=thresholds.tolist())
    return dataclasses.replace(untuned, settings=settings), temperature


def _position_bound(perceiver: PrimitivePerceiver) -> float:
    """How fast the logarithm of a primitive's risk can change, for each metre of error in people's positions."""
    gains = np.array([POSITION_GAINS.get(name, 0.0) for name in FEATURES])
    moved, still = perceiver.preprocessing.apply(np.array([gains, 0 * gains]), perceiver.network.input_shape)
    return perceiver.network.log_risk_bound(np.abs(moved - still))
