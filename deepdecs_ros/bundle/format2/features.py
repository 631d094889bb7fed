"""The network's input: a row for each person who is near the way ahead, as seen from that way.

The rows assume that the robot drives straight on at the world's speed, whether it now moves or stands. Left and right
are mirrored onto one side, since they are alike. Lengths are in units of 2 m, and speeds of 2 m/s.
"""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.line_tracker import People
from deepdecs_ros.mobile.scenes import closest_approach
from deepdecs_ros.mobile.world import World

#: Each feature's name, and its value in the row that stands for nobody: someone far behind, who stands still.
_NOBODY = {
    "ahead": -2.0,
    "aside": 0.0,
    "speed_ahead": 0.0,
    "speed_aside": 0.0,
    "gap_now": 1.5,
    "gap_driving": 1.5,  # the least within the horizon, if they keep their velocity
    "gap_driving_recent": 1.5,  # the same, at their most recent velocity
    "gap_standing": 1.5,  # the same, if the robot stands
    "time_of_gap": 0.0,  # as a share of the horizon
    "watched": 1.0,
    "missed": 0.0,
}
FEATURES = tuple(_NOBODY)
NOBODY = np.array(list(_NOBODY.values()), dtype=np.float32)
_UNIT = 2.0
_LIMIT = 3.0
#: Someone who is set to stay this many metres clear of the driving robot gets no row.
_FAR_METRES = 3.0


def person_features(
    world: World, people: People, robot: Array | complex, direction: Array | complex
) -> tuple[Array, Array]:
    """Rows (near, features) of float32, and which of the people (near,) they are.

    `robot` and the unit vector `direction` are in the fixed frame: one for all people, or one for each.
    """
    into_way = np.conjugate(direction)
    offset = (people.positions - robot) * into_way
    velocity, recent_velocity = people.velocities * into_way, people.recent_velocities * into_way
    driving, time_of_gap = closest_approach(offset, velocity - world.speed, world.horizon)
    driving_recent, _ = closest_approach(offset, recent_velocity - world.speed, world.horizon)
    near = np.flatnonzero(np.minimum(driving, driving_recent) - world.reach < _FAR_METRES)

    offset, velocity = offset[near], velocity[near]
    standing, _ = closest_approach(offset, velocity, world.horizon)
    side = np.where(offset.imag < 0, -1, 1)
    motion = [offset.real, offset.imag * side, velocity.real, velocity.imag * side]
    gaps = [distance - world.reach for distance in (np.abs(offset), driving[near], driving_recent[near], standing)]
    times = [time_of_gap[near] / world.horizon, people.watched[near], people.missed[near]]
    rows = np.column_stack([*(column / _UNIT for column in (*motion, *gaps)), *times])
    return np.clip(rows, -_LIMIT, _LIMIT).astype(np.float32), near


def observation(world: World, people: People, robot: complex, direction: complex) -> Array:
    """(1 + near, features) for one look. The first row is `NOBODY`, so that an empty scene is classified too."""
    rows, _ = person_features(world, people, robot, direction)
    return np.vstack([NOBODY, rows])
