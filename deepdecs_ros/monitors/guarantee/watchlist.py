"""Which of a bundle's promises the monitor can watch, and against which limits."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import Limit, Promise


class Watchlist(NamedTuple):
    """Each is by the name of the objective, or the text of the constraint."""

    promises: dict[str, Promise]  # that can be watched, each with its predicted interval among its limits
    unwatched: dict[str, str]  # why each of the others cannot be

    @classmethod
    def of(cls, bundle: Bundle, watched: Mapping[str, Promise], why_not: Callable[[str], str]) -> "Watchlist":
        others = [name for name in dict.fromkeys([*bundle.predictions, *bundle.promises]) if name not in watched]
        promises = {name: _with_prediction(bundle, name, promise) for name, promise in watched.items()}
        return cls(promises, {name: why_not(name) for name in others})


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
