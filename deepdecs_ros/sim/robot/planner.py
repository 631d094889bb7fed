"""The simulated robot's planner: it tracks a path, and is blind to people.

Between walls it behaves as Nav2's controllers do: it slows for bends and for the goal, and its turn rate jitters.
"""

import cmath
from collections import deque

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.robot.chassis import Chassis

#: Errors are corrected over the distance driven in this time and the latency, and over no less than the least.
_LOOKAHEAD_SECONDS, _MIN_LOOKAHEAD = 0.5, 0.3
#: In 1/m. Less is the rounding of Box2D's single precision.
_MIN_CURVATURE = 1e-3
#: Between walls: rad/s in a bend; m/s² and m/s of a slow approach; the turn rate's standard deviation at full speed.
_MAX_TURN_RATE, _APPROACH_DECELERATION, _ARRIVAL_SPEED, _JITTER = 0.8, 0.4, 0.15, 0.05


class Planner:
    """Follows `points` (n,), which lie close together, at up to `speed`."""

    def __init__(self, points: Array, speed: float, world: World, random: np.random.Generator) -> None:
        sides = np.diff(points)
        self._points, self._random, self._speed, self._latency = points.tolist(), random, speed, world.latency
        self._frame_seconds, self._is_indoors = world.frame_seconds, bool(world.walls)
        self._marks = np.concatenate([[0], np.cumsum(np.abs(sides))])
        self._middles, self._headings = (self._marks[:-1] + self._marks[1:]) / 2, np.unwrap(np.angle(sides))
        self.length = float(self._marks[-1])
        self._speeds = self._speed_profile(world) if world.walls else np.full(len(points), speed)
        self._side = 0
        #: The corrections of the commands that the wheels have not acted on yet, one a frame.
        self._in_transit: deque[float] = deque(maxlen=round(world.latency / world.frame_seconds))
        #: Metres of the path that lie behind the robot, and from the path to the robot on its left.
        self.progress = self.offset = 0.0

    def follow(self, position: complex) -> None:
        """Side by side, so that a path which crosses itself is not cut short."""
        while True:
            start, end = self._points[self._side : self._side + 2]
            local = (position - start) / (end - start)
            if local.real < 1 or self._side == len(self._points) - 2:
                break
            self._side += 1
        self.progress = float(self._marks[self._side]) + local.real * abs(end - start)
        self.offset = local.imag * abs(end - start)

    def command(self, robot: Chassis) -> tuple[float, float]:
        """The speed and the turn rate: the path's own curvature where they will act, and a correction."""
        speed = abs(robot.velocity)
        acts_from = self.progress + speed * self._latency
        stretch = max(speed * self._frame_seconds, 0.01)
        here, first, last = np.interp([self.progress, acts_from, acts_from + stretch], self._middles, self._headings)
        lookahead = max(_MIN_LOOKAHEAD, speed * (_LOOKAHEAD_SECONDS + self._latency))
        heading_error = cmath.phase(cmath.rect(1.0, robot.heading - here))
        # The errors as they will be when this command acts (a Smith predictor).
        heading_then = heading_error + sum(self._in_transit) * speed * self._frame_seconds
        offset_then = self.offset + speed * self._latency * (heading_error + heading_then) / 2
        correction = -2 * (offset_then / lookahead + heading_then) / lookahead
        self._in_transit.append(correction)
        curvature = (last - first) / stretch + correction
        if self._is_indoors:
            curvature += self._random.normal(0, _JITTER) / self._speed
        # It may still be speeding up, so it brakes as if it were at the profile's speed already.
        braking_from = self.progress + np.interp(self.progress, self._marks, self._speeds) * self._latency
        wanted = float(np.interp([acts_from, braking_from], self._marks, self._speeds).min())
        if self._is_indoors:  # a correction after a tight bend is a bend too
            wanted = min(wanted, float(_MAX_TURN_RATE / max(abs(curvature), _MIN_CURVATURE)))
        return wanted, float(wanted * curvature) if abs(curvature) > _MIN_CURVATURE else 0.0

    def _speed_profile(self, world: World) -> Array:
        """At each point, the highest speed from which it can slow gently for every bend ahead and for the goal."""
        curvatures = np.abs(np.diff(self._headings)) / np.diff(self._middles)
        limits = np.minimum([np.inf, *_MAX_TURN_RATE / np.maximum(curvatures, 1e-9), _ARRIVAL_SPEED], self._speed)
        gained = 2 * min(_APPROACH_DECELERATION, world.deceleration or np.inf) * self._marks
        return np.sqrt(np.minimum.accumulate((limits**2 + gained)[::-1])[::-1] - gained)
