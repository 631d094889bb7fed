"""What widens or weakens a prediction: the Markov model's own error, a short recording, and unconfirmed limits.

A chain forgets how far along its leg the robot is, so its value is a few per cent off the plain rate of the very runs
that it was counted on. That is lost in the sampling error of a short recording, but not in that of a long one.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from deepdecs.feedback import format_seconds
from deepdecs.model.queries.pctl import Query
from deepdecs.pipeline.measured_model import bounded_by
from deepdecs.study.sections import Pick
from deepdecs.synthesis.results.requirements import Requirements, holds
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.rates import QUANTITIES, BlockSums
from deepdecs_ros.sim.site_verdict import ceiling, claim_factor, more_needed

_NOTABLE_FACTOR = 1.25


def allowing_for_the_model(
    counted: BlockSums, predictions: Mapping[str, Prediction]
) -> tuple[dict[str, Prediction], list[str]]:
    """The predictions by quantity, with each interval stretched by the model's error, and notes where that is large.

    `counted` is what happened on the controller's own runs, from which the predictions were made.
    """
    widened, notes = dict(predictions), []
    for quantity, prediction in predictions.items():
        rate, value = counted.rate(quantity).value, prediction.value
        if not (math.isfinite(rate) and math.isfinite(value)) or rate == value:
            continue
        if value > 0:
            low, high = prediction.low * rate / value, prediction.high * rate / value
        else:
            low, high = 0.0, prediction.high + rate
        high = min(high, ceiling(quantity))
        # The wider of both, since a user's model may on purpose hold something that the runs do not.
        widened[quantity] = dataclasses.replace(
            prediction, low=min(prediction.low, low), high=max(prediction.high, high)
        )
        if max(rate, value) > _NOTABLE_FACTOR * min(rate, value):
            notes.append(
                f"the model gives {value:.3g} for {QUANTITIES[quantity].name}, but the runs that it was counted on "
                f"show {rate:.3g}. The interval allows for both"
            )
    return widened, notes


def shortness_notes(predictions: Mapping[str, Prediction], recording: str, seconds: float) -> list[str]:
    """`predictions` are by quantity, from a recording of this length. Errors fall with the root of the length."""
    notes = []
    for quantity, prediction in predictions.items():
        name, wanted = QUANTITIES[quantity].name, claim_factor(quantity)
        if not (prediction.value > 0 and math.isfinite(prediction.high)):
            notes.append(f"{recording} is too short to estimate {name}: rely on the interval's upper end alone")
        elif QUANTITIES[quantity].is_share and prediction.high >= 1:
            notes.append(f"{recording} is too short to put any bound on {name}: record several times as long")
        elif (factor := prediction.high / prediction.value) > wanted:
            more = seconds * (more_needed(quantity, factor) - 1)
            notes.append(
                f"{recording} ({format_seconds(seconds)}) is too short to claim {name} within a factor of {wanted:g}: "
                f"it may be {factor:.2f} times the prediction. About {format_seconds(max(more, 60))} more would do"
            )
    return notes


def limit_notes(requirements: Requirements, pick: Pick | None, predictions: Mapping[str, Prediction]) -> list[str]:
    """A note on each constraint, and each limit of `pick`, that does not hold over the prediction's whole interval."""
    objectives, notes = requirements.objectives, []
    limits: list[tuple[str, Query]] = []
    for constraint, row in zip(requirements.constraints, requirements.constraint_rows, strict=True):
        if row < len(objectives):
            limits.append((objectives[row].name, constraint))
        else:
            notes.append(f"{constraint.text} is not confirmed: only objectives are counted again on the test part")
    queries = {objective.name: objective.query for objective in objectives}
    for relation, named in ((">=", pick.at_least), ("<=", pick.at_most)) if pick else ():
        limits += [(name, bounded_by(queries[name], relation, limit)) for name, limit in named.items()]

    for name, limit in limits:
        predicted = predictions[name]
        by_value, *by_ends = holds(limit, np.array([predicted.value, predicted.low, predicted.high]))
        if not all(by_ends):
            notes.append(
                f"the limit {name} {limit.relation} {limit.threshold:g} is not confirmed"
                f"{'' if by_value else ', and likely broken'}: on the test part it is "
                f"{predicted.value:.3g}, from {predicted.low:.3g} to {predicted.high:.3g}"
            )
    return notes
