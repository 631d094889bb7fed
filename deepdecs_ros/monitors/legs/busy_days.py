"""Telling a busier or quieter day from a broken model.

With twice the people about, a sound model expects about twice the contacts and waits. So each prediction is held a
second time against legs that are weighted by their *traffic*: the people tracked on them, as a multiple of the study's.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.promises import Limit
from deepdecs_ros.mobile.world import Crowding
from deepdecs_ros.monitors.betting import RatioAlarm
from deepdecs_ros.monitors.legs.leg_blocks import Block

#: Rates follow traffic only roughly. The scaled prediction is allowed this factor, and so is "the same traffic".
SLACK = 1.25
#: A block's traffic is cut off at the study's largest crowd, within these bounds. The bets need a bound.
_LEAST_CAP, _MOST_CAP = 4.0, 16.0
#: A block in which nobody was tracked still weighs this much.
_LEAST_TRAFFIC = 0.01


class TrafficTally:
    """Each block's legs, weighted."""

    def __init__(self, crowding: Crowding) -> None:
        self._mean = crowding.mean
        self.cap = min(max(crowding.most / crowding.mean, _LEAST_CAP), _MOST_CAP)

    def weighted_legs(self, blocks: Sequence[Block]) -> Array:
        legs, people = np.array([(block.legs, block.people) for block in blocks]).T
        return np.asarray(legs * np.clip(people / self._mean, _LEAST_TRAFFIC, self.cap))


class ScaledPrediction:
    """One quantity, whose predicted interval ends at `high` a leg. `extremes` are those of its unweighted blocks."""

    def __init__(self, extremes: Array, high: float, cap: float, *, false_alarms: float, lanes: int) -> None:
        amount, legs = extremes.max(axis=0)
        corners = np.array([[0, legs * cap], [amount, _LEAST_TRAFFIC], [amount, legs * cap]])
        limit = Limit("its predicted interval, scaled to the traffic", SLACK * high, True)
        self._high, self._alarm = high, RatioAlarm(corners, [limit], false_alarms=false_alarms, lanes=lanes)
        # Amount, legs and weighted legs since the quantity last kept within its interval: where a change is likeliest.
        self._lately = [0.0, 0.0, 0.0]

    def add(self, amounts: Array, legs: Array, weighted_legs: Array) -> None:
        """Each is (blocks,)."""
        self._alarm.add(np.column_stack([amounts, weighted_legs]))
        for block in zip(amounts.tolist(), legs.tolist(), weighted_legs.tolist(), strict=True):
            sums = [before + added for before, added in zip(self._lately, block, strict=True)]
            self._lately = sums if sums[0] > self._high * sums[1] else [0.0, 0.0, 0.0]

    @property
    def is_refuted(self) -> bool:
        return bool(self._alarm.broken)

    def cause(self) -> str:
        """Of a prediction that has failed as it was made."""
        amount, legs, weighted_legs = self._lately
        if not legs:
            return ""
        traffic = f"traffic has lately been {weighted_legs / legs:.2g} times the study's"
        if self.is_refuted or weighted_legs <= SLACK * legs:
            return f"{traffic}, which does not account for it: the model has failed"
        if amount <= SLACK * self._high * weighted_legs:
            return f"{traffic}, which accounts for it: scaled to that, the prediction holds"
        return f"{traffic}, and whether that accounts for it cannot yet be told"

    def pack(self) -> dict[str, Any]:
        return {**self._alarm.pack(), "lately": self._lately}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._alarm.restore(stored)
        self._lately = stored["lately"]
