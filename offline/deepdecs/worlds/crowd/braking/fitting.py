"""From the trained network to the perceiver of a robot that brakes, and fitting its verifiers."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from deepdecs.study.sections.network import VerifierPlan
from deepdecs.worlds.crowd.braking.drivers import perceive
from deepdecs.worlds.crowd.braking.engine import Choice, Driver, View
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.calibration import fit_temperature
from deepdecs_ros.perception.lipschitz import margin_bounds
from deepdecs_ros.perception.perceiver import Perceiver, VerifierSettings
from deepdecs_ros.perception.plan_network import PlanNetwork
from deepdecs_ros.perception.plan_perceiver import PlanPerceiver
from deepdecs_ros.perception.verifiers import Learnt, verifier_class
from deepdecs_ros.worlds.crowd.braking.features import FEATURES
from deepdecs_ros.worlds.crowd.braking.plans import DELAYS, FIRST_ACTIONS, GO, STOP, shares_of

#: The risk that standing until the horizon is worth. It only sets where k̂ changes: the table can act sooner or later.
_PRICE_OF_STANDING = 0.07
#: Going on has a small price too, since no risk is known to be lower than this share of the above.
_LEAST_DELAY = 0.02


def weighing_plans(rows: Perceiver) -> PlanPerceiver:
    """`rows` has the network that gives one row's risk, and no verifiers."""
    if rows.network.input_shape != (len(FEATURES),):
        raise InputError(f"for a robot that brakes the network takes one row of {', '.join(FEATURES)}")
    prices = _PRICE_OF_STANDING * (DELAYS + _LEAST_DELAY)
    network = PlanNetwork(rows.network, FIRST_ACTIONS.tolist(), prices.tolist())
    return PlanPerceiver(network, list(range(STOP + 1)), rows.preprocessing)


def trusting(perceiver: PlanPerceiver) -> Driver:
    """It takes the action that the predicted class calls for, and notes the `logits`."""

    def decide(view: View) -> Choice:
        predicted, _, logits = perceive(perceiver, view)
        return Choice(shares_of(view.world)[predicted], {"logits": logits})

    return decide


def with_verifiers(
    bare: PlanPerceiver, plans: Sequence[VerifierPlan], logits: Array, true: Array
) -> tuple[PlanPerceiver, float]:
    """The perceiver and its temperature, from the logits (looks, classes) and true classes of a trusting robot."""
    temperature, settings, learnt = fit_temperature(logits, true), [], {}
    for plan in plans:
        if verifier_class(plan.method).needs_input:
            raise InputError(f"verifier '{plan.name}' judges one input, and a look is many; use confidence or gloro")
        options = {"temperature": temperature} if plan.method == "confidence" else {}
        settings.append(VerifierSettings(plan.name, plan.method, sorted(plan.thresholds), options | plan.options))
        if plan.method == "gloro":
            learnt[plan.name] = _proven_bounds(bare.network)
    untuned = dataclasses.replace(bare, settings=settings, learnt=learnt)

    for index, (plan, verifier) in enumerate(zip(plans, untuned.verifiers.values(), strict=True)):
        if plan.tune:
            scores = verifier.score(np.zeros((len(logits), 0)), logits)
            thresholds = _where_decisions_change(scores, bare.classify(logits), plan.grade_count)
            settings[index] = dataclasses.replace(settings[index], thresholds=thresholds)
    return dataclasses.replace(untuned, settings=settings), temperature


def _proven_bounds(network: PlanNetwork) -> Learnt:
    """`PlanNetwork` says why twice the row network's bound holds."""
    bound = margin_bounds(network.row_network.layers_for("GloRo"))[0, 1]
    return {"bounds": 2 * bound * (1 - np.eye(network.outputs))}


def _where_decisions_change(scores: Array, predicted: Array, grades: int) -> list[float]:
    """Nearly all looks are a sure go, and no table treats those differently. The grades share out the others evenly.

    Those are the looks that are not predicted as go, and as many again of the least sure that are.
    """
    going = predicted == GO
    unsure = np.sort(scores[going & (scores < scores[going].max(initial=-np.inf))])
    contested = np.concatenate([scores[~going], unsure[: max(int((~going).sum()), 1)]])
    return list(np.quantile(contested if len(contested) else scores, np.arange(1, grades) / grades).tolist())
