"""How near the footprint is to a person, and how fast it moves at them. Features, labels and rollouts share this.

`offsets` lead from the robot's origin to people's centres, and `headings` are the robot's, in any one frame.
"""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.scenes import Arcs
from deepdecs_ros.mobile.world import World


def gaps(world: World, offsets: Array, headings: Array) -> Array:
    """Metres between the footprint and each body, negative in contact."""
    if not world.footprint:
        return np.asarray(np.abs(offsets) - world.reach)
    return np.asarray(world.shape.clearance(offsets * headings.conj()) - world.agent_radius)


def closing_speeds(world: World, offsets: Array, headings: Array, velocities: Array, curvatures: Array) -> Array:
    """The speed of the footprint's nearest point towards each person, as the origin moves along an arc."""
    if world.footprint:
        local = offsets * headings.conj()
        nearest = world.shape.nearest(local)
        nearest = nearest * headings * (nearest != local)  # for someone inside, the origin counts
        offsets, velocities = offsets - nearest, velocities + 1j * curvatures * np.abs(velocities) * nearest
    return np.asarray((velocities * offsets.conj()).real / np.maximum(np.abs(offsets), 1e-6))


def headings_along(arcs: Arcs, places: Array) -> Array:
    """The robot's heading at `places` (scenes, …) on each scene's arc, all in the frame of that arc."""
    shape = (-1, *[1] * (places.ndim - 1))
    curvatures, facings = (field.astype(places.dtype).reshape(shape) for field in (arcs.curvatures, arcs.facings))
    return np.asarray((1 + 1j * curvatures * places) * facings)
