"""The commanded arc: where the robot has been asked to drive, whether or not the gate lets it.

A *bearing* is a direction in the robot's own frame, in radians: 0 is forwards, and π is backwards. Observations carry
the name of their arc, and so do the decisions drawn on them. A new name makes the controller look again, and the
`Look` in it tells the gate which commands a "go" covers. The name changes once the command has moved a little, and the
gate allows a little more than that, so a planner that steers smoothly is covered at all times.
"""

import cmath
import functools
import math
from typing import Any, NamedTuple

from deepdecs_ros.mobile.world import World

#: Metres a second below which a command only turns the robot.
STILL_SPEED = 0.01
_MOST_DIGITS = {"bearing": 3, "arc": 6, "pace": 3}  # of each number in a look's name
_FASTEST_TURN = 100.0  # rad/s that a name can hold
_WIDEST_CHORD = math.radians(45)
_COMMAND_NANOSECONDS = 500_000_000


class Command(NamedTuple):
    """A Twist in the plane, in the robot's own frame."""

    velocity: complex
    turn_rate: float

    @classmethod
    def of(cls, message: Any) -> "Command":
        """From a Twist or a TwistStamped. NaN or infinity in any of the six fields spoils the whole command."""
        twist = getattr(message, "twist", message)
        linear, angular = twist.linear, twist.angular
        x, y, *_, turn_rate = fields = linear.x, linear.y, linear.z, angular.x, angular.y, angular.z
        return cls(complex(x, y), turn_rate) if all(map(math.isfinite, fields)) else cls(complex(math.nan), math.nan)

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


class Slack(NamedTuple):
    """How far a command may be from a look."""

    bearing: float  # radians
    turn_rate: float  # rad/s at the world's speed. A slower robot strays less for the same, and is allowed more
    pace: float  # as a share of the world's speed


#: Within the first, no new look is taken. Within the second, the gate passes a command as it is.
SAME_LOOK, COVERED = Slack(math.radians(20), 0.2, 0.1), Slack(math.radians(30), 0.3, 0.12)
#: Within this it passes a command until the new look comes, about a frame later, even with someone near.
BRIDGED = Slack(COVERED.bearing, 0.9, math.inf)


class Look(NamedTuple):
    """The motion that was judged. The ideal robot's looks are all at full pace."""

    bearing: float = 0.0
    turn_rate: float = 0.0
    pace: float = 1.0  # the speed, as a share of the world's

    @property
    def name(self) -> str:
        """Such as `bearing_0/arc_-35/pace_40`, in degrees, hundredths of rad/s and per cent. Defaults are left out.

        A `sensor_msgs/Image` has no field but its frame_id in which an observation could carry this.
        """
        arc, pace = round(100 * max(-_FASTEST_TURN, min(self.turn_rate, _FASTEST_TURN))), round(100 * self.pace)
        parts = [f"bearing_{round(math.degrees(self.bearing)) % 360}"]
        return "/".join(parts + [f"arc_{arc}"] * (arc != 0) + [f"pace_{pace}"] * (pace != 100))

    @classmethod
    @functools.lru_cache(16)
    def named(cls, encounter: str) -> "Look | None":
        """The look whose name is part of an encounter's name, if any is."""
        numbers = {}
        for part in encounter.split("/"):
            key, _, number = part.partition("_")
            if number.removeprefix("-").isdecimal() and len(number) <= _MOST_DIGITS.get(key, 0):
                numbers[key] = int(number)
        if "bearing" not in numbers:
            return None
        return cls(math.radians(numbers["bearing"]), numbers.get("arc", 0) / 100, numbers.get("pace", 100) / 100)

    def following(self, command: Command, world: World) -> "Look":
        """Itself, changed in whatever the command has left behind. The command drives, within the world's speed."""
        pace = 1.0 if world.is_ideal else command.speed / world.speed
        return Look(
            self.bearing if self.faces(command, SAME_LOOK) else cmath.phase(command.velocity),
            command.turn_rate if self.oversteer(command, world.speed, SAME_LOOK) else self.turn_rate,
            self.pace if abs(pace - self.pace) <= SAME_LOOK.pace else pace,
        )

    def faces(self, command: Command, slack: Slack) -> bool:
        return _apart(cmath.phase(command.velocity), self.bearing) <= slack.bearing

    def oversteer(self, command: Command, top_speed: float, slack: Slack) -> float:
        """By how many rad/s the turn rate of a command that drives lies beyond the slack; 0 within it."""
        difference, allowed = command.turn_rate - self.turn_rate, slack.turn_rate * top_speed / command.speed
        return math.copysign(max(abs(difference) - allowed, 0.0), difference)


class CommandedArc:
    """Forwards until a command says otherwise. The bearing stays while the robot stands or turns on the spot."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._bearing = self._bend = 0.0
        self._look = Look()
        self._asked_at: int | None = None  # of the last command, if it was one to drive
        self._has_spun = False  # asked to turn on the spot, since the last look on the move
        self._named_heading: float | None = None
        self._turns = 0
        self._command: Command | None = None  # the last, if it was one to drive
        self._asked_speed, self._is_slowed = 0.0, False

    @property
    def command(self) -> Command:
        """What is asked, within the world's speed. While nothing is, it is straight along the bearing at that speed."""
        return self._command or Command(cmath.rect(self._world.speed, self._bearing), 0.0)

    @property
    def name(self) -> str:
        """Such as `bearing_180`, or `bearing_0/turn_3` after turning on the spot."""
        return f"{self._look.name}/turn_{self._turns}" if self._turns else self._look.name

    def ask(self, command: Command, now: int) -> None:
        """A command that holds NaN asks for nothing, since the gate does not pass it."""
        earlier, self._asked_at, self._command = self._command, None, None
        if not command.is_finite:
            return
        if not command.drives:
            self._has_spun |= command.turn_rate != 0
            return
        self._asked_at, self._bearing = now, cmath.phase(command.velocity)
        self._command = command.scaled(command.share_within(self._world.speed))
        self._asked_speed = self._command.speed
        # A planner that starts from the odometry's speed, as MPPI does, asks for less because the gate slows the robot.
        # Slowing that down again would spiral to a crawl, so the speed that it wanted is the one to judge.
        if self._is_slowed and earlier and self._look.faces(command, SAME_LOOK):
            self._command = self._command.scaled(max(earlier.speed / self._asked_speed, 1.0))
        # The network knows straight lines only. The nearest one to an arc is its chord, which turns half as far.
        turn = self._command.turn_rate * self._world.horizon
        self._bend = max(-_WIDEST_CHORD, min(turn / 2, _WIDEST_CHORD))

    def on_output(self, sent: Command) -> None:
        """The gate's answer to the last command."""
        self._is_slowed = sent.drives and sent.speed < 0.95 * self._asked_speed

    def is_wanted(self, now: int) -> bool:
        """Whether the robot is still being asked to drive."""
        return self._asked_at is not None and abs(now - self._asked_at) <= _COMMAND_NANOSECONDS

    def look(self, heading: float, now: int) -> complex:
        """Its chord as a unit vector in the fixed frame. Call it for each observation, before `name` and `command`."""
        if self._named_heading is None or not self._has_spun:
            self._named_heading = heading
        elif _apart(heading, self._named_heading) > SAME_LOOK.bearing:
            # Leave to go that was given before the turn says nothing of who is ahead now.
            self._named_heading, self._turns = heading, self._turns + 1
        elif self.is_wanted(now):
            self._has_spun = False
        if not self.is_wanted(now):
            self._command = None
        self._look = self._look.following(self.command, self._world)
        bend = self._bend if self._command else 0.0
        return cmath.rect(1.0, heading + self._bearing + bend)


def _apart(first: float, second: float) -> float:
    """The angle between two directions, from 0 to π."""
    return abs(math.remainder(first - second, math.tau))
