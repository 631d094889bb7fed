"""What happened on each leg of a robot that brakes. The bulk engine and the simulation node each find it apart."""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED
from deepdecs_ros.sim.rates import BlockSums

#: A loss this small is rounding, between a time that was stepped through and one from a formula.
_ROUNDING_SECONDS = 1e-9


class LegOutcomes(NamedTuple):
    """Each field is (legs,). Someone who enters the recording within reach is touched, but was not run into."""

    touched: Array  # anyone came within reach
    impact: Array  # the highest speed towards anyone as a contact with them began; 0 if there was none
    seconds: Array  # from ready to arriving, or to giving up
    seconds_alone: Array  # what the same robot takes if it never waits
    metres: Array
    stops: Array
    given_up: Array
    contact_time: Array  # of the hardest contact, on the recording's clock; NaN if there was none
    contact_place: Array  # where the robot then was

    @property
    def seconds_lost(self) -> Array:
        """Against never waiting."""
        lost = self.seconds - self.seconds_alone
        return np.where(lost < _ROUNDING_SECONDS, 0.0, lost)

    def only(self, kept: Array | slice) -> "LegOutcomes":
        return LegOutcomes(*(field[kept] for field in self))

    def block_sums(self, blocks: Array) -> BlockSums:
        """`blocks` (legs,) is the block of time that each leg belongs to."""
        of_each_leg = {
            "legs": np.ones(len(blocks)),
            "at_fault": self.impact > AT_FAULT_SPEED,
            "hard": self.impact > HARD_SPEED,
            "any_contact": self.touched,
            "given_up": self.given_up,
            "seconds_waited": self.seconds_lost,
            "seconds_driven": self.seconds_alone,
            "stops": self.stops,
            "hundred_metres": self.metres / 100,
        }
        return BlockSums.of_legs(blocks, of_each_leg)
