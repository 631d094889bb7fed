"""Whether the bundle's controller was in charge at a stamp. Only then does what the robot did count."""

import bisect
import math
from collections import deque

from deepdecs_ros.control.policy import Policy
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.live_labels import Stretch
from deepdecs_ros.mobile.world import World

_SECOND = 1_000_000_000
_MAX_DECISIONS = 10_000
#: A controller that has not decided for this many looks is not in charge.
_SILENT_LOOKS = 4


class Charge:
    def __init__(self, world: World, policy: Policy) -> None:
        self._look = round(world.look * _SECOND)
        # A robot takes a while to set off again and regain its speed, and that is part of the wait.
        regaining = world.latency + world.speed / (world.acceleration or math.inf)
        self._aftermath = self._look + round(regaining * _SECOND)
        self._slowing = {name for name, action in policy.actions.items() if action.share < 1}
        # Stamps, oldest first: of the observations that were decided on, and of those on which the table held back.
        self._decided: deque[int] = deque(maxlen=_MAX_DECISIONS)
        self._told_to_wait: deque[int] = deque(maxlen=_MAX_DECISIONS)
        self._counted_until = -1

    def add(self, decision: Decision) -> None:
        if self._decided and decision.stamp < self._decided[-1]:
            self._decided.clear()
            self._told_to_wait.clear()
            # A controller that has had no data yet says 0. Otherwise time has jumped back, and stamps will come again.
            self._counted_until = -1 if decision.stamp else self._counted_until
        _note(self._decided, decision.stamp)
        if (decision.safe or decision.action in self._slowing) and not decision.fault:
            _note(self._told_to_wait, decision.stamp)

    def counted_part(self, stamp: int, stretch: Stretch) -> Stretch | None:
        """Standing for a fault or an emergency stop is not the table's doing. Stretches must come in order."""
        if stamp <= self._counted_until or _time_since(self._decided, stamp) > _SILENT_LOOKS * self._look:
            return None
        self._counted_until = stamp
        was_held_back = _time_since(self._told_to_wait, stamp) <= self._aftermath
        return stretch if was_held_back else stretch._replace(waited=0.0)


def _note(stamps: deque[int], stamp: int) -> None:
    if not stamps or stamp > stamps[-1]:
        stamps.append(stamp)


def _time_since(stamps: deque[int], stamp: int) -> float:
    """From the last of `stamps` that is not after `stamp`; infinity if there is none."""
    latest = bisect.bisect_right(stamps, stamp) - 1
    return stamp - stamps[latest] if latest >= 0 else math.inf
