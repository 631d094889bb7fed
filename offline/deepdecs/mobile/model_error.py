"""The error that the Markov model itself makes, which no amount of data removes.

A chain forgets how far along its leg the robot is, so its value is a few per cent off the plain rate of the very runs
that it was counted on. That is lost in the sampling error of a short recording, but not in that of a long one.
"""

import dataclasses
import math
from collections.abc import Mapping

from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site_verdict import ceiling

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
                f"the model gives {value:.3g} for {quantity.replace('_', ' ')}, but the runs that it was counted on "
                f"show {rate:.3g}. The interval allows for both"
            )
    return widened, notes
