"""From what the robot did among people to blocks of time, which are the units of evidence.

One person is in many looks, and may be in several legs, so neither looks nor legs are independent. A block is many
times as long as a person is near. Nothing is assumed of what happens within one, nor of two that are neighbours.
"""

import bisect
import math
from collections import deque
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import Decision
from deepdecs_ros.scene.hindsight import Stretch
from deepdecs_ros.scene.world import World

CONTACT, EXTRA_TIME = "contact", "extra_time"
#: A block's sums are whole numbers of these parts of a block, and the rest is carried on. So there are few kinds of
#: block, and the tally stays small.
_PARTS = 30
_MAX_DECISIONS = 10_000
_ROUNDING = 1e-6


class Blocks:
    """A leg is a leg's length of driving. A block ends after `seconds` of driving and waiting."""

    def __init__(self, world: World, seconds: float) -> None:
        self._leg_metres = world.leg_seconds * world.speed
        self._legs_per_block = seconds / world.leg_seconds
        self._seconds = seconds
        # Contacts, legs, seconds waited and seconds driven: the most of each in a block, and its smallest part.
        self._most = np.array([math.ceil(self._legs_per_block) + 1, self._legs_per_block, seconds, seconds])
        self._part = np.array([1, *self._most[1:] / _PARTS])
        self._open = np.zeros(4)
        self._filled = 0.0  # as a share of a block
        self._leg_driven, self._leg_touched = 0.0, False
        self.legs = 0.0  # in the blocks that have ended

    def extremes(self, quantity: str) -> Array:
        """(kinds, 2): the amounts and exposures of blocks, of which any block is a mixture."""
        amount, exposure = self._most[:2] if quantity == CONTACT else self._most[2:]
        return np.array([[0, exposure], [amount, 0], [amount, exposure]])

    def add(self, stretch: Stretch) -> dict[str, Array]:
        """For each quantity, the amounts and exposures (blocks, 2) of the blocks that this ends; mostly nothing."""
        first_contact = stretch.contact and not self._leg_touched
        self._leg_touched |= stretch.contact
        self._leg_driven += stretch.metres
        if self._leg_driven >= self._leg_metres - _ROUNDING:
            self._leg_driven = max(self._leg_driven - self._leg_metres, 0) % self._leg_metres
            self._leg_touched = False

        legs = stretch.metres / self._leg_metres
        self._open += (first_contact, legs, stretch.waited, stretch.driven)
        # A robot that is faster than its world says fills a block sooner, so that no block has too many legs.
        self._filled += max((stretch.waited + stretch.driven) / self._seconds, legs / self._legs_per_block)
        full = int(self._filled + _ROUNDING)
        if not full:
            return {}
        self._filled -= full
        ended = np.array([self._end_block() for _ in range(full)])
        return {CONTACT: ended[:, :2], EXTRA_TIME: ended[:, 2:]}

    def _end_block(self) -> Array:
        sums = np.minimum(np.floor(self._open / self._part + _ROUNDING) * self._part, self._most)
        self._open = np.maximum(self._open - sums, 0)
        self.legs += float(sums[1])
        return np.asarray(sums)

    def pack(self) -> list[Any]:
        return [self._open.tolist(), self._filled, self._leg_driven, self._leg_touched, self.legs]

    def restore(self, stored: list[Any]) -> None:
        self._open[:], self._filled, self._leg_driven, self._leg_touched, self.legs = stored


class Command:
    """Whether the bundle's controller was in charge at a stamp. Only then does what the robot did count."""

    def __init__(self, world: World) -> None:
        self._patience = round(4 * world.look * 1e9)
        # Of each observation that was decided on, oldest first: its stamp, and whether a fault forced the action.
        self._stamps: deque[int] = deque(maxlen=_MAX_DECISIONS)
        self._forced: deque[bool] = deque(maxlen=_MAX_DECISIONS)
        self._counted_until = -1

    def add(self, decision: Decision) -> None:
        if self._stamps and decision.stamp < self._stamps[-1]:
            self._stamps.clear()
            self._forced.clear()
            # A controller that has had no data yet says 0. Otherwise time has jumped back, and stamps will come again.
            self._counted_until = -1 if decision.stamp else self._counted_until
        if not self._stamps or decision.stamp > self._stamps[-1]:
            self._stamps.append(decision.stamp)
            self._forced.append(False)
        self._forced[-1] |= bool(decision.fault)

    def counted_part(self, stamp: int, stretch: Stretch) -> Stretch | None:
        """A stop that a fault forced is not the table's doing. Stretches count once, so they must come in order."""
        latest = bisect.bisect_right(self._stamps, stamp) - 1
        if latest < 0 or stamp - self._stamps[latest] > self._patience or stamp <= self._counted_until:
            return None
        self._counted_until = stamp
        return stretch._replace(waited=0.0) if self._forced[latest] else stretch
