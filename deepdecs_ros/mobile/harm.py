"""What each plan would have led to, by where people really went. This gives the network's labels and a look's class."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.primitives import BRAKING, FIRST_ACTIONS, STOP, Forecast
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, World

#: Of no contact, of one that is not the robot's fault, and of one that is.
HARMS = (0.0, 0.3, 1.0)
AT_FAULT = 2
#: In m/s. It is below the slow share of a creep, or that would carry the robot through someone who stands.
_PRESSING_SPEED = 0.005


def harms(world: World, paths: Array, plans: Forecast) -> Array:
    """(people, plans), from 0 to 1. `paths` (people, times) are in the frame of the way, and NaN once someone has left.

    `plans` are those of each person's scene.
    """
    return np.asarray(np.take(HARMS, degrees_of_harm(world, paths, plans).max(axis=-1, initial=0)))


def degrees_of_harm(world: World, paths: Array, plans: Forecast) -> Array:
    """(people, plans, times): places among `HARMS`.

    Being within reach already does not count, nor does what the brakes cannot undo of it. Pressing on into someone who
    is does, however gently.
    """
    apart = paths[:, None].astype(np.complex64) - plans.positions
    within = apart.real**2 + apart.imag**2 < world.reach**2
    begins = np.diff(within, axis=-1, prepend=True) & within
    speeds = np.abs(plans.velocities)
    counts = begins | (within & (speeds > speeds[:, BRAKING, None]))
    velocity, gap = plans.velocities[counts], apart[counts]
    towards = (velocity * gap.conj()).real / np.maximum(np.abs(gap), 1e-6)
    degrees = np.zeros(within.shape, dtype=np.int8)
    degrees[counts] = np.where(towards > AT_FAULT_SPEED, AT_FAULT, begins[counts] | (towards > _PRESSING_SPEED))
    return degrees


def least_harms(plan_harms: Array) -> Array:
    """(looks, actions) from (looks, plans): that of the best plan which begins with each action."""
    return np.column_stack([plan_harms[:, action == FIRST_ACTIONS].min(axis=1) for action in range(STOP + 1)])


def true_classes(plan_harms: Array) -> Array:
    """(looks,) from (looks, plans): the fastest of the actions that are safest.

    Where every plan runs into someone, stopping does so the most gently.
    """
    by_action = least_harms(plan_harms)
    return np.where(by_action.min(axis=1) < HARMS[AT_FAULT], by_action.argmin(axis=1), STOP)
