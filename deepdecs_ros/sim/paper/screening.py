"""Many legs at once. Those that provably never come near are screened out, and Box2D drives the rest."""

import functools

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.encounter import LIMITS
from deepdecs_ros.sim.paper.physics import RADIUS, STEP_SECONDS, Arena

# Box2D adds positions in float32, which over 600 steps strays by less than 0.001 m.
_DRIFT = 0.005
_TOP_CLOSING_SPEED = 1.0 + LIMITS[2]
_BATCH = 1024
_STRIDES = (24, 4, 1)


@functools.cache
def free_path() -> Array:
    """(steps + 1,) complex: where Box2D has the robot at each step of a leg with no contact."""
    world = Arena(None)
    path = [0j]
    for command in iter(world.steer, None):
        world.step(*command)
        path.append(complex(*world.robot.position))
    return np.array(path)


def free_leg_seconds() -> float:
    """How long a leg with no contact takes."""
    return (len(free_path()) - 1) * STEP_SECONDS


def may_touch(encounters: Array) -> Array:
    """(n,) bool: False only where the discs stay apart for the whole leg.

    The distance is sampled at ever finer strides. Between two samples the discs close in at no more than their top
    speeds, so each pass rules out the encounters that stay further apart than that could make up for.
    """
    near = np.zeros(len(encounters), dtype=bool)
    last = len(free_path()) - 1
    for start in range(0, len(encounters), _BATCH):
        rows = np.arange(start, min(start + _BATCH, len(encounters)))
        for stride in _STRIDES:
            steps = np.append(np.arange(0, last, stride), last)
            unseen_approach = _TOP_CLOSING_SPEED * STEP_SECONDS * (stride // 2)
            rows = rows[_closest(encounters[rows], steps) <= 2 * RADIUS + _DRIFT + unseen_approach]
        near[rows] = True
    return near


def _closest(encounters: Array, steps: Array) -> Array:
    """(n,): the least distance between the centres at these steps.

    Until a contact, the agent's steps of equal length and equal turn sum in closed form, to a chord of a circle.
    """
    x, y, speed, heading, turn_rate = (encounters * LIMITS).T[:, :, None]
    half_turn = np.where(turn_rate == 0, 1e-30, turn_rate * STEP_SECONDS / 2)
    chord = speed * STEP_SECONDS * np.sin(steps * half_turn) / np.sin(half_turn)
    agent = x + 1j * y + chord * np.exp(1j * (heading + (steps + 1) * half_turn))
    return np.asarray(np.abs(agent - free_path()[steps]).min(axis=1))


def drive_all(encounters: Array, *, until_contact: bool = False) -> tuple[Array, Array]:
    """Whether each leg collides and its seconds, both (n,): exactly what `World.drive` gives for each."""
    collided, seconds = np.zeros(len(encounters), dtype=bool), np.full(len(encounters), free_leg_seconds())
    for row in np.flatnonzero(may_touch(encounters)):
        collided[row], seconds[row] = Arena(encounters[row]).drive(until_contact=until_contact)
    return collided, seconds
