"""Many robots at once, each in a *scene* of its own: a study has a scene for each leg, and a real robot has one.

What belongs to the scenes is kept in flat arrays, beside an array that says whose each entry is. Points and vectors
are complex numbers in the fixed frame, and directions have length 1.
"""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, clamp


class Poses(NamedTuple):
    """Where each robot is, and which way it faces. Each field is (scenes,)."""

    positions: Array
    headings: Array


class Arcs(NamedTuple):
    """The motion that each robot is asked for. Each field is (scenes,)."""

    origins: Array
    directions: Array
    curvatures: Array  # in 1/m, positive to the left
    speeds: Array
    facings: Array  # the robot's heading in the frame of the arc: 1 forwards, -1 in reverse

    def only(self, kept: Array) -> "Arcs":
        return Arcs(*(field[kept] for field in self))


class Points(NamedTuple):
    """Places, such as those of detected people. Each field is (points,)."""

    scenes: Array
    positions: Array


def renumbered(scenes: Array, kept: Array) -> tuple[Array, Array]:
    """Which entries stay when only the scenes `kept` (scenes,) do, and those entries' new scenes."""
    stays = kept[scenes]
    return stays, (kept.cumsum() - 1)[scenes[stays]]


def closest_approach(offset: Array, velocity: Array, seconds: Array | float) -> tuple[Array, Array]:
    """The least length of offset + velocity × t for t from 0 to `seconds`, and that t."""
    closing = -(offset * velocity.conjugate()).real
    time = clamp(closing / np.maximum(np.abs(velocity) ** 2, 1e-18), 0, seconds)
    return np.abs(offset + velocity * time), time
