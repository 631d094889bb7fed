"""A journey as a robot's sensors would report it: legs laid end to end in one fixed frame."""

import cmath
import math

import numpy as np

from deepdecs_ros.mobile.encounter import LEG_LENGTH
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.sim.paper.encounters import draw_situation
from deepdecs_ros.sim.paper.physics import Arena, Disc
from deepdecs_ros.sim.verdict import Tally

# Five legs close the route, which keeps it in view and tries the features from several headings.
_TURN = math.tau / 5
_FAR_AWAY = 1000 + 1000j


class Route:
    """The current leg's world, where it lies, and the tally of the legs behind."""

    def __init__(self, seed: int | None) -> None:
        self._random = np.random.default_rng(seed)
        self._origin, self._rotation = 0j, 0.0
        self._waited = 0.0
        self.tally = Tally()
        self.world = Arena(draw_situation(self._random))

    @property
    def goal(self) -> complex:
        """The end of the current leg. Points are x + iy, in the fixed frame."""
        return self._placed(1j * LEG_LENGTH)

    def motions(self, stamp: int) -> tuple[Motion, Motion]:
        """The robot and the obstacle. A tracker with nothing nearby reports one far away."""
        agent = self.world.agent
        obstacle = self._motion(agent, stamp) if agent else Motion(stamp, _FAR_AWAY, 0.0)
        return self._motion(self.world.robot, stamp), obstacle

    def look_again(self) -> None:
        """A wait ends in a fresh situation."""
        self.world = Arena(draw_situation(self._random))

    def add_wait(self, seconds: float) -> None:
        """It counts towards the time of the current leg."""
        self._waited += seconds

    def finish_leg(self) -> None:
        """Count the leg, and start the next from its goal."""
        leg = self.world.leg
        self.tally.add(leg.collided, self._waited + leg.seconds)
        self._origin, self._rotation, self._waited = self.goal, (self._rotation + _TURN) % math.tau, 0.0
        self.look_again()

    def _placed(self, point: complex) -> complex:
        """From the leg's own frame to the fixed one."""
        return self._origin + point * cmath.exp(1j * self._rotation)

    def _motion(self, disc: Disc, stamp: int) -> Motion:
        position = self._placed(complex(disc.position.x, disc.position.y))
        return Motion(stamp, position, disc.heading + self._rotation, complex(disc.speed), disc.turn_rate)
