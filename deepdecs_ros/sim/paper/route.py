"""A journey as a robot's sensors would report it: legs laid end to end in one fixed frame.

Its time passes either by a whole leg for each decision, or step by step under velocity commands.
"""

import cmath
import math

import numpy as np

from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.encounter import LEG_LENGTH
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.sim.paper.encounters import WAIT_SECONDS, draw_situation
from deepdecs_ros.sim.paper.physics import RADIUS, STEP_SECONDS, Arena, Disc
from deepdecs_ros.sim.verdict import Tally
from deepdecs_ros.stamps import SECOND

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


_MICROSECOND = 1000
_RED, _BLUE, _ORANGE, _GREEN = (0.8, 0.1, 0.1), (0.0, 0.45, 0.7), (0.9, 0.6, 0.0), (0.0, 0.6, 0.45)


class _Pace:
    """A route and its clock. `stamp` is in nanoseconds."""

    def __init__(self, seed: int) -> None:
        self.route = Route(seed)
        self.stamp = SECOND
        self._situation_began = self.stamp


class LockStep(_Pace):
    """Time stands still until the situation has its decision."""

    def repeat(self) -> None:
        """Show the same situation again, under a new stamp."""
        self.stamp += _MICROSECOND

    def decide(self, decision: Decision) -> bool:
        """Obey the decision, unless it is about an earlier situation."""
        if decision.stamp < self._situation_began:
            return False
        if decision.safe:
            seconds = WAIT_SECONDS
            self.route.add_wait(seconds)
            self.route.look_again()
        else:
            seconds = self.route.world.drive().seconds
            self.route.finish_leg()
        self.stamp += round(seconds * SECOND)
        self._situation_began = self.stamp
        return True


class RealTime(_Pace):
    """The robot moves only by `command`. As in the model, a situation does not move until the robot sets off."""

    STEP_SECONDS = STEP_SECONDS
    # Between legs the robot is put on the waypoint; the gap keeps its old pose from pairing with the new obstacle.
    _GAP = SECOND // 5
    _COMMAND_LIFE = SECOND // 2

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._command, self._commanded_at = (0.0, 0.0), 0
        self._released = False
        self._waiting_since: int | None = None

    def command(self, speed: float, turn_rate: float) -> None:
        """Holds until the next, or for half a second."""
        self._command, self._commanded_at = (speed, turn_rate), self.stamp

    def decide(self, decision: Decision) -> bool:
        """Keep the books on waits. Returns False for a decision about an earlier situation."""
        if decision.stamp < self._situation_began:
            return False
        drawn_at = decision.basis.stamp if decision.basis else decision.stamp
        if not self._released and drawn_at >= self._situation_began:
            if self._waiting_since is not None:
                self.route.add_wait((drawn_at - self._waiting_since) / SECOND)
            self._waiting_since = drawn_at if decision.safe else None
            self._released = not decision.safe
            if decision.safe:
                self.route.look_again()
                self._situation_began = self.stamp + 1
        return True

    def step(self) -> None:
        """Let one step of time pass. A robot that has been released moves, and may finish its leg."""
        self.stamp += round(STEP_SECONDS * SECOND)
        world = self.route.world
        command = self._command if self.stamp - self._commanded_at <= self._COMMAND_LIFE else (0.0, 0.0)
        if self._released and (world.steps or any(command)):
            world.step(*command)
            if world.steer() is None:
                self.route.finish_leg()
                self.stamp += self._GAP
                self._situation_began, self._released, self._command = self.stamp, False, (0.0, 0.0)

    def scene(self) -> dict[str, tuple[complex, float, tuple[float, float, float]]]:
        """What to draw: name → (centre, radius, RGB)."""
        robot, obstacle = self.route.motions(self.stamp)
        colour = _RED if self.route.world.leg.collided else _BLUE
        return {
            "robot": (robot.position, RADIUS, colour),
            "obstacle": (obstacle.position, RADIUS, _ORANGE),
            "goal": (self.route.goal, RADIUS / 4, _GREEN),
        }
