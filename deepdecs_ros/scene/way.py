"""The way ahead: where the robot has been asked to drive, whether or not the gate lets it.

A *bearing* is a direction in the robot's own frame, in radians: 0 is forwards, and π is backwards. Observations carry
the name of their bearing, and so do the decisions drawn on them. The gate thus knows which way was looked at.
"""

import cmath
import math
import re
from typing import NamedTuple

from deepdecs_ros.scene.world import World

#: Metres a second below which a command only turns the robot.
STILL_SPEED = 0.01
#: A command this far from the bearing that was looked at needs a new look. The gate allows a little more.
_NEW_BEARING, _SAME_BEARING = math.radians(20), math.radians(30)
_WIDEST_CHORD = math.radians(45)
_COMMAND_NANOSECONDS = 500_000_000


class Command(NamedTuple):
    """A Twist in the plane, in the robot's own frame."""

    velocity: complex
    turn_rate: float

    @property
    def drives(self) -> bool:
        return abs(self.velocity) > STILL_SPEED

    def share_within(self, speed: float) -> float:
        """The factor that brings it down to `speed`. Applied to the turn rate too, it keeps the curvature."""
        return speed / max(abs(self.velocity), speed)

    def follows(self, way: str) -> bool:
        """Whether it drives along the way of that name. A name that holds no bearing means forwards."""
        named = re.fullmatch(r"bearing_(\d{1,3})", way)
        return _angle_to(self.velocity, math.radians(int(named[1])) if named else 0.0) <= _SAME_BEARING


class Way:
    """Forwards until a command says otherwise. It stays as it is while the robot stands or turns on the spot."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._named_bearing = self._bearing = self._bend = 0.0
        self._asked_at: int | None = None

    @property
    def name(self) -> str:
        return f"bearing_{round(math.degrees(self._named_bearing)) % 360}"

    def ask(self, command: Command, now: int) -> None:
        """A command that holds NaN asks for nothing, since the gate does not pass it."""
        if not (command.drives and cmath.isfinite(command.velocity + command.turn_rate)):
            self._asked_at = None
            return
        self._asked_at, self._bearing = now, cmath.phase(command.velocity)
        if _angle_to(command.velocity, self._named_bearing) > _NEW_BEARING:
            self._named_bearing = self._bearing
        # The network knows straight ways only. The nearest one to an arc is its chord, which turns half as far.
        turn = command.turn_rate * command.share_within(self._world.speed) * self._world.horizon
        self._bend = max(-_WIDEST_CHORD, min(turn / 2, _WIDEST_CHORD))

    def is_wanted(self, now: int) -> bool:
        """Whether the robot is still being asked to drive."""
        return self._asked_at is not None and abs(now - self._asked_at) <= _COMMAND_NANOSECONDS

    def direction(self, heading: float, now: int) -> complex:
        """A unit vector in the fixed frame."""
        return cmath.rect(1.0, heading + self._bearing + (self._bend if self.is_wanted(now) else 0.0))


def _angle_to(velocity: complex, bearing: float) -> float:
    return abs(math.remainder(cmath.phase(velocity) - bearing, math.tau))
