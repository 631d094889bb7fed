"""The simulated robot's planner: pure pursuit of a line, blind to people."""

import cmath

import numpy as np

from deepdecs_ros.arrays import Array

#: It aims as far ahead as it drives in this time and its latency, and no nearer than the least.
_AIM_SECONDS, _LEAST_AIM = 0.4, 0.3
#: In 1/m. Less is the rounding of Box2D's single precision.
_LEAST_CURVATURE = 1e-3


class Steering:
    """Follows `points` (n,), which lie close together, at `speed`."""

    def __init__(self, points: Array, speed: float, latency: float) -> None:
        self.speed, self._aim = speed, max(_LEAST_AIM, speed * (_AIM_SECONDS + latency))
        self.length = float(np.abs(np.diff(points)).sum())
        # The line runs on past the goal, so that there is always something to aim at.
        last_side = points[-1] - points[-2]
        self._points = np.append(points, points[-1] + last_side / abs(last_side) * 2 * self._aim)
        self._marks = np.concatenate([[0], np.cumsum(np.abs(np.diff(self._points)))])
        self._side = 0
        #: Metres of the line that lie behind the robot.
        self.progress = 0.0

    def follow(self, position: complex) -> None:
        """Side by side, so that a line which crosses itself is not cut short."""
        while True:
            start, end = self._points[self._side : self._side + 2].tolist()
            share = ((position - start) / (end - start)).real
            if share < 1 or self._side == len(self._points) - 2:
                break
            self._side += 1
        self.progress = float(self._marks[self._side]) + share * abs(end - start)

    def wish(self, position: complex, heading: float) -> tuple[float, float]:
        """The speed and the turn rate of the arc through the point that it aims at."""
        aim = complex(np.interp(self.progress + self._aim, self._marks, self._points))
        offset = (aim - position) / cmath.rect(1.0, heading)
        curvature = 2 * offset.imag / abs(offset) ** 2
        return self.speed, self.speed * curvature if abs(curvature) > _LEAST_CURVATURE else 0.0
