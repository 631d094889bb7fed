"""The motion primitives that a look weighs, and where each would take the robot.

A primitive takes one action for a moment, and then another until the horizon. Only the first is ever carried out, since
the robot looks again before long. The second shows that the first leaves a way out: full speed is safe if the robot
can carry on, or if it can still slow down or stop clear afterwards.
"""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, indices
from deepdecs_ros.mobile.motion import VelocityState, motion_of
from deepdecs_ros.mobile.paths import along_arc
from deepdecs_ros.mobile.scenes import Arcs
from deepdecs_ros.mobile.world import World

#: The classes of a look, and the actions that they call for.
GO, SLOW, STOP = range(3)
#: The variable of ẑ that the controller reads, and its values.
SPEED = "speed"
LOW, HIGH = range(2)
#: A planner's speed varies from one command to the next, so this multiple of the slow share still counts as low.
_SLOW_TOLERANCE = 1.2
#: The horizon is cut into this many steps.
STEPS = 30
_STEP_NUMBERS = np.arange(STEPS + 1)


class Primitive(NamedTuple):
    first: int
    then: int
    #: The time that it loses, from 0 for going on to 1 for standing throughout. The first action weighs the more,
    #: since it is certain: a robot must not stand for ever on the promise of setting off later.
    delay: float
    #: Seconds for which the first action holds, beyond the next look and the time that speeding up to it takes.
    #: So a robot at rest sets off only if it can get somewhere, and does not inch up to someone who stands.
    hold: float = 0.0


PRIMITIVES = (
    *(Primitive(GO, GO, 0.0), Primitive(GO, SLOW, 0.14, 0.2), Primitive(GO, STOP, 0.25, 0.2)),
    *(Primitive(SLOW, GO, 0.45, 0.8), Primitive(SLOW, SLOW, 0.53), Primitive(SLOW, STOP, 0.63, 0.2)),
    *(Primitive(STOP, GO, 0.9, 1.0), Primitive(STOP, STOP, 1.0)),
)
FIRST_ACTIONS, _SECOND_ACTIONS, DELAYS, _HOLDS = (np.array(column) for column in zip(*PRIMITIVES, strict=True))
#: The place of the primitive that stops and stays.
BRAKING = len(PRIMITIVES) - 1


class Forecast(NamedTuple):
    """In the frame of the arc, which leaves the origin along x. Each field is (scenes, primitives, STEPS + 1)."""

    positions: Array
    velocities: Array

    def only(self, kept: Array) -> "Forecast":
        return Forecast(self.positions[kept], self.velocities[kept])


def shares_of(world: World) -> Array:
    """Of the asked speed, for GO, SLOW and STOP."""
    return np.array([1.0, world.slow, 0.0], dtype=float)


def speed_levels(world: World, arcs: Arcs, velocity_state: VelocityState) -> Array:
    """(scenes,): HIGH where the gate's last output was faster than slowing down would be."""
    slow = shares_of(world)[SLOW]
    return np.where(velocity_state.orders[:, 0] > min(_SLOW_TOLERANCE * slow, (1 + slow) / 2) * arcs.speeds, HIGH, LOW)


def times_of(world: World) -> Array:
    """(STEPS + 1,) seconds after the look."""
    return np.asarray(_STEP_NUMBERS * (world.horizon / STEPS))


def forecast(world: World, arcs: Arcs, velocity_state: VelocityState) -> Forecast:
    motion = motion_of(world)
    committed = motion.committed(velocity_state)
    # Everything below broadcasts to (scenes, primitives, times). Single precision halves a study's time.
    asked, now, order, committed = (
        values.astype(np.float32)[:, None, None]
        for values in (arcs.speeds, velocity_state.speeds, velocity_state.orders[:, 0], committed)
    )
    shares, times, holds = (values.astype(np.float32) for values in (shares_of(world), times_of(world), _HOLDS))
    first, then = asked * shares[FIRST_ACTIONS, None], asked * shares[_SECOND_ACTIONS, None]
    in_effect = times - motion.latency
    switch = world.look + holds[:, None] + motion.seconds_to_reach(first, committed)

    speeds, orders = motion.under(first, committed, order, np.minimum(np.maximum(in_effect, 0), switch))
    speeds = np.where(in_effect > switch, motion.under(then, speeds, orders, in_effect - switch)[0], speeds)
    late = slice(np.count_nonzero(in_effect < 0))
    speeds[..., late] = now + (committed - now) * times[late] / max(motion.latency, 1e-9)

    metres = (speeds.cumsum(axis=-1) - (speeds + speeds[..., :1]) / 2) * times[1]  # by the trapezoid rule
    primitives = Forecast(metres.astype(np.complex64), speeds.astype(np.complex64))
    if len(bent := indices(arcs.curvatures)):
        primitives.positions[bent], directions = along_arc(metres[bent], arcs.curvatures[bent, None, None])
        primitives.velocities[bent] *= directions
    return primitives


def could_meet(
    world: World, arcs: Arcs, velocity_state: VelocityState, offsets: Array, velocities: Array, margin: float
) -> Array:
    """A quick test, passed by all who at this velocity come within `margin` of touching the robot on any primitive.

    All arguments are for each person, in the frame of the arc. The robot stays within a disc about the middle of
    the farthest it can get, which on a gentle curve is also a band along x.
    """
    farthest = np.maximum(arcs.speeds, np.abs(velocity_state.speeds)) * world.horizon
    room, ends = world.reach + margin, offsets + velocities * world.horizon
    aside = np.minimum(np.abs(arcs.curvatures) * farthest / 2, 1) * farthest
    behind = np.where((aside > farthest / 2) | (velocity_state.speeds < 0), farthest, 0)
    in_x = (np.minimum(offsets.real, ends.real) < farthest + room) & (
        np.maximum(offsets.real, ends.real) > -behind - room
    )
    in_y = (np.minimum(offsets.imag, ends.imag) < aside + room) & (np.maximum(offsets.imag, ends.imag) > -aside - room)
    return np.asarray(in_x & in_y)
