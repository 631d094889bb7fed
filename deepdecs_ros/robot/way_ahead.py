"""The way ahead: where the robot has been asked to drive, whether or not the gate lets it.

A *bearing* is a direction in the robot's own frame, in radians: 0 is forwards, and π is backwards. Observations carry
the name of their way, and so do the decisions drawn on them. A new name makes the controller look again, and the
bearing in it tells the gate which way was looked at.
"""

import cmath
import math
import re
from typing import NamedTuple

from deepdecs_ros.robot.world import World

#: Metres a second below which a command only turns the robot.
STILL_SPEED = 0.01
#: A way this far from the one that was looked at needs a new look. The gate allows a little more.
_NEW_WAY, _SAME_WAY = math.radians(20), math.radians(30)
_WIDEST_CHORD = math.radians(45)
_COMMAND_NANOSECONDS = 500_000_000


class Command(NamedTuple):
    """A Twist in the plane, in the robot's own frame."""

    velocity: complex
    turn_rate: float

    @property
    def speed(self) -> float:
        return math.hypot(self.velocity.real, self.velocity.imag)  # abs() raises on overflow

    @property
    def drives(self) -> bool:
        """False if it stands or turns on the spot."""
        return self.speed > STILL_SPEED

    @property
    def is_finite(self) -> bool:
        return cmath.isfinite(self.velocity) and math.isfinite(self.turn_rate)

    def share_within(self, speed: float) -> float:
        """The factor that brings it down to `speed`. Applied to the turn rate too, it keeps the curvature."""
        return speed / self.speed if self.speed > speed else 1.0

    def scaled(self, factor: float) -> "Command":
        """Along the same arc."""
        return Command(self.velocity * factor, self.turn_rate * factor)

    def follows(self, bearing: float) -> bool:
        """Whether a look along `bearing` covers it."""
        return _apart(cmath.phase(self.velocity), bearing) <= _SAME_WAY


def bearing_in(name: str) -> float | None:
    """The bearing in an encounter's name, if a `Way` had a part in that name."""
    degrees = re.search(r"(?:^|/)bearing_(\d{1,3})(?:/|$)", name)
    return math.radians(int(degrees[1])) if degrees else None


class Way:
    """Forwards until a command says otherwise. The bearing stays while the robot stands or turns on the spot."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._named_bearing = self._bearing = self._bend = 0.0
        self._asked_at: int | None = None  # of the last command, if it was one to drive
        self._has_spun = False  # asked to turn on the spot, since the last look on the move
        self._named_heading: float | None = None
        self._turns = 0
        self._command: Command | None = None  # the last, if it was one to drive

    @property
    def command(self) -> Command:
        """What is asked, within the world's speed. While nothing is, it is straight along the bearing at that speed."""
        return self._command or Command(cmath.rect(self._world.speed, self._bearing), 0.0)

    @property
    def name(self) -> str:
        """Such as `bearing_180`, or `bearing_0/turn_3` after turning on the spot."""
        bearing = f"bearing_{round(math.degrees(self._named_bearing)) % 360}"
        return f"{bearing}/turn_{self._turns}" if self._turns else bearing

    def ask(self, command: Command, now: int) -> None:
        """A command that holds NaN asks for nothing, since the gate does not pass it."""
        self._asked_at = self._command = None
        if not command.is_finite:
            return
        if not command.drives:
            self._has_spun |= command.turn_rate != 0
            return
        self._asked_at, self._bearing = now, cmath.phase(command.velocity)
        self._command = command.scaled(command.share_within(self._world.speed))
        if _apart(self._bearing, self._named_bearing) > _NEW_WAY:
            self._named_bearing = self._bearing
        # The network knows straight ways only. The nearest one to an arc is its chord, which turns half as far.
        turn = self._command.turn_rate * self._world.horizon
        self._bend = max(-_WIDEST_CHORD, min(turn / 2, _WIDEST_CHORD))

    def is_wanted(self, now: int) -> bool:
        """Whether the robot is still being asked to drive."""
        return self._asked_at is not None and abs(now - self._asked_at) <= _COMMAND_NANOSECONDS

    def look(self, heading: float, now: int) -> complex:
        """The way as a unit vector in the fixed frame. Call it for each observation, before `name` and `command`."""
        if self._named_heading is None or not self._has_spun:
            self._named_heading = heading
        elif _apart(heading, self._named_heading) > _NEW_WAY:
            # Leave to go that was given before the turn says nothing of who is ahead now.
            self._named_heading, self._turns = heading, self._turns + 1
        elif self.is_wanted(now):
            self._has_spun = False
        if not self.is_wanted(now):
            self._command = None
        bend = self._bend if self._command else 0.0
        return cmath.rect(1.0, heading + self._bearing + bend)


def _apart(first: float, second: float) -> float:
    """The angle between two directions, from 0 to π."""
    return abs(math.remainder(first - second, math.tau))
