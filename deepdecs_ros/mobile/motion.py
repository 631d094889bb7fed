"""Where a robot will be, given its speed, the commands under way and an action. Speeds are along its path."""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, clamp
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.world import World

#: In m/s². A limit this high is reached within any frame.
_AT_ONCE = 1e4


class VelocityState(NamedTuple):
    """How some robots move."""

    speeds: Array  # (robots,)
    orders: Array  # (robots, depth): what the gate gave out in the last frames, the newest first

    def only(self, kept: Array) -> "VelocityState":
        return VelocityState(self.speeds[kept], self.orders[kept])


class MotionModel:
    """The gate and the wheels together. A *wish* is the speed that an action lets through."""

    #: For how many frames an order matters.
    depth = 1
    #: Seconds until a wish has any effect.
    latency = 0.0

    def __init__(self, world: World) -> None:
        self._period = world.frame_seconds

    def at_rest(self, robots: int) -> VelocityState:
        return VelocityState(np.zeros(robots), np.zeros((robots, self.depth)))

    def advance(self, velocity_state: VelocityState, wishes: Array) -> tuple[VelocityState, Array]:
        """The velocity state a frame later, and the metres (robots,) covered."""
        raise NotImplementedError

    def committed(self, velocity_state: VelocityState) -> Array:
        """The speed (robots,) after `latency`, which no wish can change any more."""
        raise NotImplementedError

    def under(self, wish: Array, speed: Array, order: Array, seconds: Array) -> tuple[Array, Array]:
        """The speed and the gate's order, `seconds` after a wish began to take effect. The arrays broadcast."""
        raise NotImplementedError

    def seconds_to_reach(self, wish: Array, speed: Array) -> Array:
        """How long speeding up takes; 0 for slowing down."""
        raise NotImplementedError


class InstantMotion(MotionModel):
    def advance(self, velocity_state: VelocityState, wishes: Array) -> tuple[VelocityState, Array]:
        return VelocityState(wishes, wishes[:, None]), wishes * self._period

    def committed(self, velocity_state: VelocityState) -> Array:
        return velocity_state.speeds

    def under(self, wish: Array, speed: Array, order: Array, seconds: Array) -> tuple[Array, Array]:
        reached = wish + np.zeros_like(speed * seconds)
        return reached, reached

    def seconds_to_reach(self, wish: Array, speed: Array) -> Array:
        return np.zeros_like(wish * speed)


class RampedMotion(MotionModel):
    """The gate's order falls at once and rises on a ramp. The wheels follow it late, and as fast as they can."""

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self.latency = world.latency
        self._up, self._down = world.acceleration or _AT_ONCE, world.deceleration or _AT_ONCE
        self._whole_frames = math.floor(world.latency / self._period + 1e-9)
        self._rest = max(world.latency - self._whole_frames * self._period, 0.0)  # seconds beyond the whole frames
        self.depth = self._whole_frames + 1

    def advance(self, velocity_state: VelocityState, wishes: Array) -> tuple[VelocityState, Array]:
        order = np.minimum(wishes, velocity_state.orders[:, 0] + self._up * self._period)
        orders = np.concatenate([order[:, None], velocity_state.orders], axis=1)
        # Within a frame the wheels obey the tail of one order, and then the one after it.
        speeds, first = self._follow(velocity_state.speeds, orders[:, -1], self._rest)
        speeds, second = self._follow(speeds, orders[:, -2], self._period - self._rest)
        return VelocityState(speeds, orders[:, :-1]), first + second

    def committed(self, velocity_state: VelocityState) -> Array:
        speeds, orders = velocity_state
        speeds = speeds + self._change(speeds, orders[:, -1], self._rest)
        for age in reversed(range(self._whole_frames)):
            speeds = speeds + self._change(speeds, orders[:, age], self._period)
        return speeds

    def under(self, wish: Array, speed: Array, order: Array, seconds: Array) -> tuple[Array, Array]:
        order = np.minimum(wish, order + self._up * seconds)
        return np.minimum(np.maximum(order, speed - self._down * seconds), speed + self._up * seconds), order

    def seconds_to_reach(self, wish: Array, speed: Array) -> Array:
        return np.asarray(np.maximum(wish - speed, 0) / self._up)

    def _change(self, speeds: Array, orders: Array, seconds: float) -> Array:
        return clamp(orders - speeds, -self._down * seconds, self._up * seconds)

    def _follow(self, speeds: Array, orders: Array, seconds: float) -> tuple[Array, Array]:
        """The speeds after obeying the orders for that long, and the metres covered."""
        change = self._change(speeds, orders, seconds)
        changing = np.where(change > 0, change / self._up, -change / self._down)  # seconds
        return speeds + change, (speeds + change) * seconds - change * changing / 2


def motion_of(world: World) -> MotionModel:
    is_instant = not (world.latency or world.acceleration or world.deceleration)
    return InstantMotion(world) if is_instant else RampedMotion(world)


def commanded_speeds(world: World, paths: Paths, speeds: Array, metres: Array, moving: Array) -> Array:
    """What the planner asks for after `metres`, on legs of these `speeds`. It is `moving` at those m/s.

    Between walls it slows for bends and for the goal, ahead of them by the latency.
    """
    if not world.walls:
        return speeds
    deceleration = world.deceleration or math.inf
    here = np.minimum(speeds, paths.speed_limits(metres, deceleration))
    ahead = (paths.speed_limits(metres + one * world.latency, deceleration) for one in (moving, here))
    return np.asarray(np.minimum(speeds, np.minimum(*ahead)))


def seconds_alone(world: World, paths: Paths, speeds: Array) -> Array:
    """(legs,): how long each takes from rest, ungated."""
    motion, seconds = motion_of(world), np.full(len(speeds), np.nan)
    velocity_state, left, frame = motion.at_rest(len(speeds)), paths.lengths.copy(), 0
    while np.isnan(seconds).any():
        velocity_state, step = motion.advance(
            velocity_state, commanded_speeds(world, paths, speeds, paths.lengths - left, velocity_state.speeds)
        )
        arrives = np.isnan(seconds) & (step >= left - 1e-9)
        seconds[arrives] = (frame + np.minimum(left[arrives] / step[arrives], 1)) * world.frame_seconds
        left, frame = left - step, frame + 1
    return seconds


def mean_seconds_alone(world: World) -> float:
    """Of the world's legs. Extra time is a share of this."""
    paths = world.paths if world.routes else Paths.through([[0, world.leg]])
    speeds = np.array(world.route_speeds or [world.speed] * len(paths.lengths))
    return float(seconds_alone(world, paths, speeds).mean())
