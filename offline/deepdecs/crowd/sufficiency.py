"""Whether a recording is long enough to support a prediction, and how much more it would take."""

import math
from collections.abc import Mapping

from deepdecs_ros.control.bundle import Prediction
from deepdecs_ros.simulation.site.verdict import CLAIM_FACTORS, more_needed


def shortness_notes(predictions: Mapping[str, Prediction], recording: str, seconds: float) -> list[str]:
    """`predictions` are by quantity, from a recording of this length. Errors fall with the root of the length."""
    notes = []
    for quantity, prediction in predictions.items():
        name, wanted = quantity.replace("_", " "), CLAIM_FACTORS[quantity]
        if not (prediction.value > 0 and math.isfinite(prediction.high)):
            notes.append(f"{recording} is too short to estimate {name}: rely on the interval's upper end alone")
        elif (factor := prediction.high / prediction.value) > wanted:
            more = seconds * (more_needed(quantity, factor) - 1)
            notes.append(
                f"{recording} ({_spelt(seconds)}) is too short to claim {name} within a factor of {wanted:g}: it may "
                f"be {factor:.2f} times the prediction. About {_spelt(more)} more would do"
            )
    return notes


def _spelt(seconds: float) -> str:
    return f"{math.ceil(seconds / 60)} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
