"""Rates over a run of legs, with errors that take the block of time as the independent unit."""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array


class Rate(NamedTuple):
    value: float
    standard_error: float


class BlockSums(NamedTuple):
    """Each field is (blocks,). The second to the fourth count legs."""

    legs: Array
    contacts: Array
    standing_contacts: Array
    given_up: Array
    seconds_waited: Array
    seconds_driven: Array

    @property
    def contact(self) -> Rate:
        """The share of legs with a contact while driving."""
        return ratio(self.contacts, self.legs)

    @property
    def standing_contact(self) -> Rate:
        return ratio(self.standing_contacts, self.legs)

    @property
    def giving_up(self) -> Rate:
        return ratio(self.given_up, self.legs)

    @property
    def extra_time(self) -> Rate:
        """Seconds waited for each second driven."""
        return ratio(self.seconds_waited, self.seconds_driven)


def ratio(tops: Array, bottoms: Array) -> Rate:
    """The ratio of two sums over blocks, with the jackknife's error: from leaving out each block in turn."""
    blocks, top, bottom = len(tops), float(tops.sum()), float(bottoms.sum())
    if not (bottom - bottoms > 0).all():
        return Rate(top / bottom if bottom else math.inf, math.inf)
    without_one = (top - tops) / (bottom - bottoms)
    return Rate(top / bottom, math.sqrt((blocks - 1) * float(np.var(without_one))))
