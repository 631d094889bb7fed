"""Cutting scans into pieces: runs of returns that lie close together, such as a shin, a post or a stretch of wall."""

import functools
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.lidar.scan import Scans

#: Neighbouring returns belong together within this many metres, plus the spacing of the beams out there.
_GAP = 0.1
#: A piece goes on past this many beams that bring nothing back, as dark cloth makes some do.
_LOST_BEAMS = 1
#: Two legs in a long coat, in metres.
WIDEST_LEGS = 0.6


class Pieces(NamedTuple):
    """In order of scene and beam. Points are in the fixed frame."""

    # Each of these is (returns,).
    slots: Array  # in the flattened ranges
    points: Array
    # Each of these is (pieces,).
    starts: Array  # among the returns
    sizes: Array
    scenes: Array
    middles: Array  # the mean of the returns
    distances: Array  # of the first return
    widths: Array  # the most that it can be: up to the beams on either side

    def of_returns(self, values: Array) -> Array:
        """A value for each piece → its value for each return."""
        return np.repeat(values, self.sizes)


def cut(scans: Scans) -> Pieces:
    """The work grows with the number of returns, not of beams."""
    slots = np.flatnonzero(scans.ranges < np.inf)
    ranges = scans.ranges.ravel()[slots]
    if not ranges.all():
        slots, ranges = slots[ranges > 0], ranges[ranges > 0]
    scenes = slots // scans.beams
    directions = _fan(scans.beams, scans.step)[slots - scenes * scans.beams] * np.exp(1j * scans.first_angles)[scenes]
    points = scans.origins[scenes] + ranges * directions
    spacings = ranges * scans.step

    is_edge = np.ones(len(slots) + 1, dtype=bool)
    is_edge[1:-1] = (
        (np.abs(ranges[1:] - ranges[:-1]) > _GAP + spacings[1:])
        | (slots[1:] - slots[:-1] > 1 + _LOST_BEAMS)
        | (scenes[1:] != scenes[:-1])
    )
    edges = np.flatnonzero(is_edge)
    starts, sizes = edges[:-1], edges[1:] - edges[:-1]
    middles = np.add.reduceat(points, starts) / sizes
    widths = np.abs(points[edges[1:] - 1] - points[starts]) + 2 * spacings[starts]
    return Pieces(slots, points, starts, sizes, scenes[starts], middles, ranges[starts], widths)


@functools.lru_cache(maxsize=8)
def _fan(beams: int, step: float) -> Array:
    return np.exp(1j * step * np.arange(beams))
