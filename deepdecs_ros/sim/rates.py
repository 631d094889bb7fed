"""What happened on each leg, and rates over a run, with errors that take the block of time as the independent unit."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED


class Rate(NamedTuple):
    value: float
    standard_error: float


class Quantity(NamedTuple):
    """A ratio of two of the sums."""

    words: str
    top: str
    bottom: str
    is_share: bool = False  # of legs, and so at most 1

    @property
    def name(self) -> str:
        """Without its unit."""
        return self.words.partition(",")[0]


#: What a run measures. Only format 2 has `contact`.
QUANTITIES = {
    "contact": Quantity("contacts while driving, a leg", "contacts", "legs", is_share=True),
    "at_fault": Quantity("contacts at fault, a leg", "at_fault", "legs", is_share=True),
    "avoidable": Quantity("avoidable contacts, a leg", "avoidable", "legs", is_share=True),
    "hard": Quantity("hard contacts, a leg", "hard", "legs", is_share=True),
    "any_contact": Quantity("any contact, a leg", "any_contact", "legs", is_share=True),
    "extra_time": Quantity("extra time", "seconds_waited", "seconds_driven"),
    "stops": Quantity("stops for each 100 m", "stops", "hundred_metres"),
}
#: The Box2D robot does not measure these. A bundle predicts each under its own name.
ROLLOUTS_ONLY = ("avoidable",)
_UNMEASURED = np.zeros(0)


class BlockSums(NamedTuple):
    """Each field is (blocks,), or empty where this robot does not measure it. Contacts count legs that had one."""

    legs: Array
    contacts: Array = _UNMEASURED
    standing_contacts: Array = _UNMEASURED
    given_up: Array = _UNMEASURED
    seconds_waited: Array = _UNMEASURED  # lost against the ungated robot
    seconds_driven: Array = _UNMEASURED  # what the ungated robot takes
    at_fault: Array = _UNMEASURED
    hard: Array = _UNMEASURED
    any_contact: Array = _UNMEASURED
    stops: Array = _UNMEASURED
    hundred_metres: Array = _UNMEASURED
    avoidable: Array = _UNMEASURED

    @classmethod
    def of_legs(cls, blocks: Array, values: Mapping[str, Array]) -> "BlockSums":
        """From each leg's block and values, all (legs,). Blocks with no leg are left out."""
        is_used = np.bincount(blocks) > 0
        return cls(**{name: np.bincount(blocks, one)[is_used] for name, one in values.items()})

    @property
    def measured(self) -> dict[str, Array]:
        return {name: values for name, values in self._asdict().items() if len(values)}

    def only(self, kept: Array | slice) -> "BlockSums":
        return BlockSums(**{name: values[kept] for name, values in self.measured.items()})

    def rate(self, quantity: str) -> Rate:
        """Of one of the `QUANTITIES`."""
        return ratio(getattr(self, QUANTITIES[quantity].top), getattr(self, QUANTITIES[quantity].bottom))

    @property
    def contact(self) -> Rate:
        return self.rate("contact")

    @property
    def extra_time(self) -> Rate:
        return self.rate("extra_time")

    @property
    def standing_contact(self) -> Rate:
        return ratio(self.standing_contacts, self.legs)

    @property
    def giving_up(self) -> Rate:
        return ratio(self.given_up, self.legs)


def ratio(tops: Array, bottoms: Array) -> Rate:
    """The ratio of two sums over blocks, with the jackknife's error: from leaving out each block in turn."""
    blocks, top, bottom = len(tops), float(tops.sum()), float(bottoms.sum())
    if not (bottom - bottoms > 0).all():
        return Rate(top / bottom if bottom else math.inf, math.inf)
    without_one = (top - tops) / (bottom - bottoms)
    return Rate(top / bottom, math.sqrt((blocks - 1) * float(np.var(without_one))))


#: A loss this small is rounding, between a time that was stepped through and one from a formula.
_ROUNDING_SECONDS = 1e-9


class LegOutcomes(NamedTuple):
    """Each field is (legs,). Someone who enters the recording within reach is touched, but was not run into."""

    touched: Array  # anyone came within reach
    impact: Array  # the highest speed towards anyone as a contact with them began; 0 if there was none
    seconds: Array  # from ready to arriving, or to giving up
    seconds_alone: Array  # what the same robot takes ungated
    metres: Array
    stops: Array
    given_up: Array
    contact_time: Array  # of the hardest contact, on the recording's clock; NaN if there was none
    contact_place: Array  # where the robot then was
    #: It ran into someone who had been in the recording for long enough to stop for. Only rollouts measure this.
    avoidable: Array = _UNMEASURED

    @property
    def seconds_lost(self) -> Array:
        """Against the ungated robot."""
        lost = self.seconds - self.seconds_alone
        return np.where(lost < _ROUNDING_SECONDS, 0.0, lost)

    def only(self, kept: Array | slice) -> "LegOutcomes":
        return LegOutcomes(*(field[kept] if len(field) else field for field in self))

    def values(self) -> dict[str, Array]:
        """What each leg adds to the `BlockSums`."""
        return {
            "legs": np.ones(len(self.seconds)),
            "at_fault": self.impact > AT_FAULT_SPEED,
            "hard": self.impact > HARD_SPEED,
            "any_contact": self.touched,
            "given_up": self.given_up,
            "seconds_waited": self.seconds_lost,
            "seconds_driven": self.seconds_alone,
            "stops": self.stops,
            "hundred_metres": self.metres / 100,
            **({"avoidable": self.avoidable} if len(self.avoidable) else {}),
        }

    def block_sums(self, blocks: Array) -> BlockSums:
        """`blocks` (legs,) is the block of time that each leg belongs to."""
        return BlockSums.of_legs(blocks, self.values())
