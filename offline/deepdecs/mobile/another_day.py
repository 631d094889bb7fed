"""Judging a bundle on a recording that it was not made from: as it was made, and as scaled to that day's traffic.

Contacts and waits grow about in step with the traffic. A prediction that fails as made and holds as scaled is a sound
model on a busier or quieter day. One that fails as scaled is wrong about how people move, or about the robot.
"""

import dataclasses
import math

from deepdecs.mobile.days import Spread
from deepdecs.mobile.traffic import Traffic
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.sim.rates import QUANTITIES
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.site_verdict import block_sums_of, compare, predicted_interval
from deepdecs_ros.sim.verdict import Verdict, weakness_of

#: "About in step": a rate goes with a power of the traffic that is 1, give or take this.
_POWER_ERROR = 0.2


def on_another_day(verdict: Verdict, bundle: Bundle, site: Site) -> Verdict:
    """Unchanged for a bundle that does not hold its traffic."""
    recording = bundle.provenance.get("recording", {})
    here = Traffic(site.tracks, site).mean(site.blocks)
    if not (recording.get("traffic") and here):
        return verdict
    ratio, days, new_days = here / recording["traffic"], len(recording["days"]), len(site.tracks.watch.day_names)
    as_made, scaled = {}, {}
    for quantity, one in bundle.simulated_predictions.items():
        spread = Spread(**recording["spread"][quantity]) if days > 1 else Spread(0, 0)
        between = math.sqrt(1 / days + 1 / new_days)
        as_made[quantity] = _less_sure(one, spread.total * between, days)
        unsure = _less_sure(_scaled(quantity, one, ratio), _POWER_ERROR * abs(math.log(ratio)), None)
        unsure = _less_sure(unsure, spread.beyond_traffic * between, days)
        low, high = predicted_interval(quantity, unsure, bundle.confidence)
        scaled[quantity] = dataclasses.replace(unsure, low=low, high=high)
    sums = block_sums_of(verdict.tally)
    made, rescaled = (compare(predictions, sums, bundle.confidence) for predictions in (as_made, scaled))
    weakness = weakness_of(made) and weakness_of(rescaled)
    return dataclasses.replace(verdict, comparisons=made, scaled=rescaled, traffic=ratio, weakness=weakness)


def _scaled(quantity: str, prediction: Prediction, ratio: float) -> Prediction:
    """A share of legs levels off, since a leg counts once however many it meets."""
    is_share = QUANTITIES[quantity].is_share
    value = 1 - (1 - min(prediction.value, 1)) ** ratio if is_share else prediction.value * ratio
    error = prediction.standard_error * (value / prediction.value if prediction.value else ratio)
    return dataclasses.replace(prediction, value=value, standard_error=error)


def _less_sure(prediction: Prediction, relative_error: float, groups: int | None) -> Prediction:
    """With a further error that rests on so many `groups`. The degrees of freedom are Satterthwaite's."""
    parts = [(prediction.standard_error, prediction.groups), (relative_error * prediction.value, groups)]
    error = math.hypot(*(size for size, _ in parts))
    if not (parts[1][0] and math.isfinite(error)):
        return prediction
    freedom = 1 / sum((size / error) ** 4 / max((count or 10**6) - 1, 1) for size, count in parts)
    return dataclasses.replace(prediction, standard_error=error, groups=round(freedom) + 1)
