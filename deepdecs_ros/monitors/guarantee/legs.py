"""From what the robot did among people to blocks of legs, which are the units of evidence.

One person is in many looks, and may be in several legs, so neither looks nor legs are independent. Nothing is assumed
of what happens within a block, nor of two that are neighbours. Blocks go by distance and not by the clock: someone who
stands in the way for minutes then spoils one block, where they would spoil many blocks of time.
"""

import bisect
import dataclasses
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import Decision
from deepdecs_ros.people.hindsight import Stretch
from deepdecs_ros.robot.world import World

CONTACT, EXTRA_TIME = "contact", "extra_time"
_SECOND = 1_000_000_000
_MAX_DECISIONS = 10_000
#: A controller that has not decided for this many looks is not in charge.
_SILENT_LOOKS = 4
_ROUNDING = 1e-6


class Block(NamedTuple):
    """Its first two fields are named as the quantities that they measure."""

    contact: int  # legs with a contact while driving
    extra_time: float  # time waited, in units of a leg's time
    legs: int
    given_up: int  # legs that used up the robot's patience


@dataclass
class _Progress:
    """Of the leg and the block that have not ended yet."""

    leg_metres: float = 0.0
    leg_waited: float = 0.0  # seconds
    leg_touched: bool = False
    legs: int = 0
    contacts: int = 0
    waited: float = 0.0
    given_up: int = 0


class Blocks:
    """A leg is a leg's length of driving. A block is the fewest legs that take `seconds` to drive.

    As in the prediction, a leg counts at most one contact, and no more waiting than the world's patience.
    """

    def __init__(self, world: World, seconds: float) -> None:
        self._world, self._open = world, _Progress()
        self._leg_metres = world.leg_seconds * world.speed
        self._legs_per_block = math.ceil(seconds / world.leg_seconds - _ROUNDING)

    def extremes(self, quantity: str) -> Array:
        """(kinds, 2): the amounts and legs of blocks, of which any block is a mixture."""
        world, legs = self._world, self._legs_per_block
        if quantity == CONTACT:
            return np.array([[0, legs], [legs, legs]], dtype=float)
        # A block also ends with the leg in which its waiting reaches the patience. So it holds less than twice that.
        most = (min(legs, 2) * world.patience + world.look) / world.leg_seconds
        return np.array([[0, legs], [most, 1], [most, legs]], dtype=float)

    def add(self, stretch: Stretch) -> Block | None:
        """The block that this stretch ends, if it ends one."""
        progress, patience = self._open, self._world.patience
        progress.leg_metres += stretch.metres
        progress.leg_waited += stretch.waited
        progress.leg_touched |= stretch.contact
        if progress.leg_metres < self._leg_metres - _ROUNDING:
            return None

        progress.legs += 1
        progress.contacts += progress.leg_touched
        progress.waited += min(progress.leg_waited, patience)
        progress.given_up += progress.leg_waited >= patience - _ROUNDING
        progress.leg_metres = max(progress.leg_metres - self._leg_metres, 0) % self._leg_metres
        progress.leg_waited, progress.leg_touched = 0.0, False
        return self._end_block() if progress.legs >= self._legs_per_block or progress.waited >= patience else None

    def _end_block(self) -> Block:
        # Waiting counts in whole looks, and the rest is carried on. So blocks are of few kinds, and the tally is small.
        progress, world = self._open, self._world
        waited = math.floor(progress.waited / world.look + _ROUNDING) * world.look
        self._open = _Progress(leg_metres=progress.leg_metres, waited=max(progress.waited - waited, 0))
        return Block(progress.contacts, waited / world.leg_seconds, progress.legs, progress.given_up)

    def pack(self) -> dict[str, Any]:
        return dataclasses.asdict(self._open)

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._open = _Progress(**stored)


class Command:
    """Whether the bundle's controller was in charge at a stamp. Only then does what the robot did count."""

    def __init__(self, world: World) -> None:
        self._look = round(world.look * _SECOND)
        # Stamps, oldest first: of the observations that were decided on, and of those on which the table said to wait.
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
        if decision.safe and not decision.fault:
            _note(self._told_to_wait, decision.stamp)

    def counted_part(self, stamp: int, stretch: Stretch) -> Stretch | None:
        """Standing for a fault or an emergency stop is not the table's doing. Stretches must come in order."""
        if stamp <= self._counted_until or _time_since(self._decided, stamp) > _SILENT_LOOKS * self._look:
            return None
        self._counted_until = stamp
        # A robot takes a moment to set off again, and that is part of the wait.
        return stretch if _time_since(self._told_to_wait, stamp) <= self._look else stretch._replace(waited=0.0)


def _note(stamps: deque[int], stamp: int) -> None:
    if not stamps or stamp > stamps[-1]:
        stamps.append(stamp)


def _time_since(stamps: deque[int], stamp: int) -> float:
    """From the last of `stamps` that is not after `stamp`; infinity if there is none."""
    latest = bisect.bisect_right(stamps, stamp) - 1
    return stamp - stamps[latest] if latest >= 0 else math.inf
