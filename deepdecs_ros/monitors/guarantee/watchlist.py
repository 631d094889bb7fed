"""Which of a bundle's promises the monitor can watch, and against which limits."""

import dataclasses
import math
from typing import NamedTuple

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import Limit, Promise
from deepdecs_ros.monitors.guarantee.legs import CONTACT, EXTRA_TIME

_NO_TERMS = (
    "the bundle does not say what each draw adds to it, and a robot has no model checker to work that out; "
    "run `deepdecs select` on its study again"
)
_NOT_IN_HINDSIGHT = "hindsight shows only contacts and extra time"


class Watchlist(NamedTuple):
    """Each is by the name of the objective, or the text of the constraint."""

    promises: dict[str, Promise]  # that can be watched, each with its predicted interval among its limits
    quantities: dict[str, str]  # among people: what hindsight measures for each of those
    unwatched: dict[str, str]  # why each of the others cannot be


def watchlist_of(bundle: Bundle) -> Watchlist:
    names = dict.fromkeys([*bundle.predictions, *bundle.promises])
    quantities = {}
    if bundle.world:
        quantities = {name: one for one, name in bundle.simulated.items() if one in (CONTACT, EXTRA_TIME)}
        watched = {name: _among_people(bundle, name, quantity) for name, quantity in quantities.items()}
        reasons = dict.fromkeys(names, _NOT_IN_HINDSIGHT)
    else:
        watched = {name: promise for name, promise in bundle.promises.items() if promise.terms is not None}
        reasons = {name: bundle.promises[name].why_no_terms if name in bundle.promises else _NO_TERMS for name in names}
    return Watchlist(
        {name: _with_prediction(bundle, name, promise) for name, promise in watched.items()},
        quantities,
        {name: reason for name, reason in reasons.items() if name not in watched},
    )


def why_unwatched(bundle: Bundle) -> str:
    """Why none of the bundle's promises can be monitored, or "" if some can."""
    promises, _, unwatched = watchlist_of(bundle)
    if promises:
        return ""
    reasons = [f"{name} cannot be monitored, because {reason}" for name, reason in unwatched.items()]
    return reasons[0] if reasons else "the bundle makes no promise that could be monitored"


def _among_people(bundle: Bundle, name: str, quantity: str) -> Promise:
    limits = bundle.promises[name].limits if name in bundle.promises else ()
    return Promise(bundle.predictions[name].value, probability=quantity == CONTACT, maximise=False, limits=limits)


def _with_prediction(bundle: Bundle, name: str, promise: Promise) -> Promise:
    """An objective is promised to be no worse than its interval. Being better breaks nothing."""
    limits, prediction = list(promise.limits), bundle.predictions.get(name)
    if prediction and promise.maximise is not None:
        worse_end = prediction.low if promise.maximise else prediction.high
        limits.append(Limit("its predicted interval", worse_end, not promise.maximise))
    return dataclasses.replace(
        promise,
        predicted=prediction.value if prediction else promise.predicted,
        limits=tuple(limit for limit in limits if math.isfinite(limit.value)),
    )
