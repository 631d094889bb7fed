"""Noticing that the robot brakes worse than its study assumed.

Each time that the gate orders a much lower speed, the metres that the robot gains on that order are added up from its
odometry. Latency and weak brakes both add to them, and they are what decides whether it stops short of someone.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass

from deepdecs_ros.mobile.world import World
from deepdecs_ros.stamps import SECOND

#: An order counts if it is below the robot's speed by this share of the study's. The robot has obeyed within the next.
_DROP, _OBEYED = 0.3, 0.03
#: Allowed for: a share of the metres, and seconds by which odometry and orders may be out of step.
_SPARE_SHARE, _SPARE_SECONDS = 0.2, 0.1
_LONGEST_GAP_SECONDS, _LONGEST_BRAKING_SECONDS = 0.5, 10.0
_REMEMBERED = 3


@dataclass
class _Braking:
    began: int
    speed: float
    order: float
    expected: float  # metres
    metres: float = 0.0

    @property
    def excess(self) -> float:
        """Above 1 if it took more than is allowed for."""
        return self.metres / ((1 + _SPARE_SHARE) * self.expected + _SPARE_SECONDS * (self.speed - self.order))


class BrakingCheck:
    """Speeds are in m/s, whatever their direction, and times in nanoseconds."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._stamp, self._speed, self._order = 0, 0.0, 0.0
        self._under_way: _Braking | None = None
        self._done: deque[_Braking] = deque(maxlen=_REMEMBERED)

    def on_order(self, order: float, now: int) -> None:
        world, braking, earlier, self._order = self._world, self._under_way, self._order, order
        if braking and order > braking.order + _OBEYED * world.speed:
            self._end(is_whole=False)
        elif not braking and order < earlier and order <= self._speed - _DROP * world.speed:
            # Until the order takes effect, the robot may still be speeding up for the earlier one.
            gained = (world.acceleration or math.inf) * world.latency if world.latency else 0.0
            over = max(self._speed, min(earlier, self._speed + gained)) - order
            expected = over * world.latency + over**2 / (2 * (world.deceleration or math.inf))
            # An order cannot be older than the odometry that came before it, whatever the two clocks say.
            self._under_way = _Braking(max(now, self._stamp), self._speed, order, expected)

    def on_odometry(self, speed: float, stamp: int) -> None:
        braking, since, before = self._under_way, self._stamp, self._speed
        self._stamp, self._speed = stamp, speed
        if braking is None:
            return
        if not (math.isfinite(speed) and 0 <= stamp - since <= _LONGEST_GAP_SECONDS * SECOND):
            self._under_way = None
            return
        seconds = max(stamp - max(since, braking.began), 0) / SECOND
        braking.metres += max((before + speed) / 2 - braking.order, 0) * seconds
        if speed <= braking.order + _OBEYED * self._world.speed:
            self._end(is_whole=True)
        elif stamp - braking.began > _LONGEST_BRAKING_SECONDS * SECOND:
            self._end(is_whole=False)

    def _end(self, *, is_whole: bool) -> None:
        """Braking that was cut short tells only if it had taken too far already."""
        braking, self._under_way = self._under_way, None
        if braking and (is_whole or braking.excess > 1):
            self._done.append(braking)

    def breaches(self) -> list[str]:
        """By the middle one of the last three, so that one slip on a wet floor passes."""
        if not self._done or statistics.median_high(one.excess for one in self._done) <= 1:
            return []
        worst = max(self._done, key=lambda one: one.excess)
        return [
            f"braking from {worst.speed:.2f} to {worst.order:.2f} m/s overshot by {worst.metres:.2f} m "
            f"(the study's latency and deceleration give {worst.expected:.2f})"
        ]
