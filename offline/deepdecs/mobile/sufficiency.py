"""Whether a recording is long enough to support a prediction, and how much more it would take."""

import dataclasses
import math
from collections.abc import Mapping

from deepdecs.wording import spelt_seconds
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.rates import QUANTITIES
from deepdecs_ros.sim.site_verdict import ceiling, claim_factor, more_needed

_NOTABLE_SHARE = 0.05


def shortness_notes(predictions: Mapping[str, Prediction], recording: str, seconds: float) -> list[str]:
    """`predictions` are by quantity, from a recording of this length. Errors fall with the root of the length."""
    notes = []
    for quantity, prediction in predictions.items():
        name, wanted = quantity.replace("_", " "), claim_factor(quantity)
        if not (prediction.value > 0 and math.isfinite(prediction.high)):
            notes.append(f"{recording} is too short to estimate {name}: rely on the interval's upper end alone")
        elif QUANTITIES[quantity].is_share and prediction.high >= 1:
            notes.append(f"{recording} is too short to put any bound on {name}: record several times as long")
        elif (factor := prediction.high / prediction.value) > wanted:
            more = seconds * (more_needed(quantity, factor) - 1)
            notes.append(
                f"{recording} ({spelt_seconds(seconds)}) is too short to claim {name} within a factor of {wanted:g}: "
                f"it may be {factor:.2f} times the prediction. About {spelt_seconds(max(more, 60))} more would do"
            )
    return notes


def allowing_for(left_out: float, predictions: Mapping[str, Prediction]) -> tuple[dict[str, Prediction], list[str]]:
    """The predictions and a note, where this share of the test part's crowd belongs to validation and was left out.

    That happens where people stay for longer than a block. Contacts and waits grow about in step with the crowd.
    """
    if left_out < _NOTABLE_SHARE:
        return dict(predictions), []
    fuller = 1 / max(1 - left_out, 1e-3)
    widened = {
        quantity: dataclasses.replace(one, high=min(one.high * fuller, ceiling(quantity)))
        for quantity, one in predictions.items()
    }
    return widened, [
        f"people stay for long beside the recording's length: {left_out:.0%} of the test part's crowd belongs to the "
        "validation part and was left out. The prediction is low by about that much, and its upper ends allow for it"
    ]
