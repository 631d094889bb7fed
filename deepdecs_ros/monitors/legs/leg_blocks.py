"""From what the robot did among people to blocks of legs, which are the units of evidence.

One person is in many looks, and may be in several legs, so neither looks nor legs are independent. Nothing is assumed
of what happens within a block, nor of two that are neighbours. Blocks go by distance and not by the clock: someone who
stands in the way then spoils one block for each leg that is given up, where they would spoil many blocks of time.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.live_labels import Stretch
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED, World

EXTRA_TIME = "extra_time"
#: What hindsight can measure, by the field of a block that holds it.
FIELDS = {
    "contact": "contact",
    "any_contact": "contact",
    "at_fault": "at_fault",
    "hard": "hard",
    EXTRA_TIME: EXTRA_TIME,
}
_ROUNDING = 1e-6


class Block(NamedTuple):
    contact: int  # legs with one
    extra_time: float  # time lost, in units of a leg's time
    legs: int
    given_up: int  # legs that used up the robot's patience
    at_fault: int = 0
    hard: int = 0
    people: float = 0.0  # who were tracked, on average


@dataclass
class _Progress:
    """Of the leg and the block that have not ended yet."""

    leg_metres: float = 0.0
    leg_waited: float = 0.0  # seconds
    leg_touched: bool = False
    leg_impact: float = 0.0
    legs: int = 0
    contacts: int = 0
    waited: float = 0.0
    given_up: int = 0
    at_fault: int = 0
    hard: int = 0
    looks: int = 0  # at which the robot was under way or waiting
    people: int = 0  # summed over those


class Blocks:
    """A leg is a leg's length of driving. A block is the fewest legs that take `seconds` to drive.

    As in the prediction, a leg counts at most one contact of each kind, and is given up once it has waited for the
    world's patience. So a robot that is stuck goes on giving up legs. `leg_seconds` is the time of a leg with no wait.
    """

    def __init__(self, world: World, seconds: float, leg_seconds: float | None = None) -> None:
        self._world, self._open, self._leg_seconds = world, _Progress(), leg_seconds or world.leg_seconds
        self._leg_metres = sum(world.leg_lengths) / len(world.leg_lengths)
        self.legs_per_block = math.ceil(seconds / world.leg_seconds - _ROUNDING)

    def extremes(self, quantity: str) -> Array:
        """(kinds, 2): the amounts and legs of blocks, of which any block is a mixture."""
        world, legs = self._world, self.legs_per_block
        if quantity != EXTRA_TIME:
            return np.array([[0, legs], [legs, legs]], dtype=float)
        # A block also ends with the leg in which its waiting reaches the patience. So it holds less than twice that.
        most = (min(legs, 2) * world.patience + world.look) / self._leg_seconds
        return np.array([[0, legs], [most, 1], [most, legs]], dtype=float)

    def add(self, stretch: Stretch) -> Block | None:
        """The block that this stretch ends, if it ends one."""
        progress, patience = self._open, self._world.patience
        progress.leg_metres += stretch.metres
        progress.leg_waited += stretch.waited
        progress.leg_touched |= stretch.contact
        progress.leg_impact = max(progress.leg_impact, stretch.impact)
        if stretch.driven or stretch.waited:
            progress.looks, progress.people = progress.looks + 1, progress.people + stretch.people
        is_given_up = progress.leg_waited >= patience - _ROUNDING
        if progress.leg_metres < self._leg_metres - _ROUNDING and not is_given_up:
            return None

        progress.legs += 1
        progress.contacts += progress.leg_touched
        progress.at_fault += progress.leg_impact > AT_FAULT_SPEED
        progress.hard += progress.leg_impact > HARD_SPEED
        progress.waited += min(progress.leg_waited, patience)
        progress.given_up += is_given_up
        progress.leg_metres = max(progress.leg_metres - self._leg_metres, 0) % self._leg_metres
        progress.leg_waited, progress.leg_touched, progress.leg_impact = 0.0, False, 0.0
        is_full = progress.legs >= self.legs_per_block or progress.waited >= patience - _ROUNDING
        return self._end_block() if is_full else None

    def _end_block(self) -> Block:
        # Waiting counts in whole looks, and the rest is carried on. So blocks are of few kinds, and the tally is small.
        ended, look = self._open, self._world.look
        waited = math.floor(ended.waited / look + _ROUNDING) * look
        self._open = _Progress(leg_metres=ended.leg_metres, waited=max(ended.waited - waited, 0))
        extra_time, people = waited / self._leg_seconds, ended.people / max(ended.looks, 1)
        return Block(ended.contacts, extra_time, ended.legs, ended.given_up, ended.at_fault, ended.hard, people)

    def pack(self) -> dict[str, Any]:
        return dataclasses.asdict(self._open)

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._open = _Progress(**stored)
