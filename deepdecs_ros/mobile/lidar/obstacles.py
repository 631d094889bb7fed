"""Where a way is blocked by something that has never moved, which may be a table's leg or someone who stands."""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.courses import along_arc
from deepdecs_ros.mobile.scenes import Ways

#: Metres that the robot's body keeps from what may be a shin, with a foot under it, and from what is too wide for one.
_LEG_MARGIN, _WALL_MARGIN = 0.1, 0.03
_STRAIGHT = 1e-6


class Things(NamedTuple):
    """The returns that are no person's. Each field is (returns,)."""

    scenes: Array
    positions: Array
    is_wide: Array  # of a piece that is too wide for legs
    is_settled: Array  # of a wall, or of something that earlier scans show there too


def first_in_the_way(ways: Ways, things: Things, radius: float) -> tuple[Array, Array]:
    """For each blocked way: the first thing that a disc of `radius` comes too near, and the way's point beside it.

    Someone standing at that point keeps the robot a full reach away, on whichever side of the way the thing is.
    """
    scenes, margins = things.scenes, np.where(things.is_wide, _WALL_MARGIN, _LEG_MARGIN)
    offsets = (things.positions - ways.origins[scenes]) * ways.directions.conj()[scenes]
    along, aside = along_and_aside(offsets, ways.curvatures[scenes])
    # What is already beside the body has no margin, or a robot that has turned close to a chair could never leave.
    hit = np.flatnonzero((along > 0) & (aside < radius + margins * (along > radius)))
    hit = hit[np.lexsort((along[hit], scenes[hit]))]
    first = hit[np.diff(scenes[hit], prepend=-1) > 0]
    blocked = ways.only(scenes[first])
    return first, blocked.origins + blocked.directions * along_arc(along[first], blocked.curvatures)[0]


def along_and_aside(offsets: Array, curvatures: Array) -> tuple[Array, Array]:
    """Metres along an arc that leaves the origin along x, for up to half a turn, and metres off it."""
    if not curvatures.any():
        return offsets.real, np.abs(offsets.imag)
    curvatures = np.where(np.abs(curvatures) < _STRAIGHT, _STRAIGHT, curvatures)
    from_centre = 1 + 1j * curvatures * offsets  # in radii, turned so that the arc begins at 1
    return np.angle(from_centre) / curvatures, np.abs((np.abs(from_centre) - 1) / curvatures)
