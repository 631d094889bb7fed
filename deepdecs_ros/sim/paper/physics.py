"""One leg of a journey in Box2D: two discs, whose velocities are set at every step."""

import math
from typing import Any, NamedTuple

from Box2D import b2ContactListener, b2World

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.encounter import LEG_LENGTH, LIMITS

RADIUS = 0.5
STEP_SECONDS = 1 / 60
MAX_STEPS = 5000
# The rest of the paper's settings.
_ARRIVAL = 0.05
_DENSITY, _FRICTION = 40, 0.3
_VELOCITY_ITERATIONS, _POSITION_ITERATIONS = 6, 2
_SPEED, _SPEED_WHILE_TURNING = 1.0, 0.1
_ON_COURSE = math.pi / 36
_STEERING_GAIN = 0.5


class Leg(NamedTuple):
    """How a leg went."""

    collided: bool
    seconds: float


class Disc:
    """A body that steers itself: a contact pushes it, but does not change its heading."""

    def __init__(self, world: Any, x: float, y: float, heading: float, speed: float = 0, turn_rate: float = 0) -> None:
        self._body = world.CreateDynamicBody(position=(x, y))
        self._body.CreateCircleFixture(radius=RADIUS, density=_DENSITY, friction=_FRICTION)
        self.position = self._body.position  # a live view, and slow to fetch
        self.heading, self.speed, self.turn_rate = heading, speed, turn_rate

    def propel(self) -> None:
        """Set the body's velocity for the coming step."""
        # Turning before moving is what reproduces the labels of the published test set.
        self.heading += self.turn_rate * STEP_SECONDS
        self._body.linearVelocity = (self.speed * math.cos(self.heading), self.speed * math.sin(self.heading))


class _Contacts(b2ContactListener):
    def __init__(self) -> None:
        super().__init__()
        self.touched = False

    def BeginContact(self, contact: Any) -> None:
        self.touched = True


class Arena:
    """The robot at the start of a leg, with the other agent of `encounter` if there is one."""

    def __init__(self, encounter: Array | None) -> None:
        self._world = b2World(gravity=(0, 0), doSleep=False)
        self._contacts = _Contacts()
        self._world.contactListener = self._contacts
        self.robot = Disc(self._world, 0.0, 0.0, math.pi / 2)
        self.agent = None
        self.steps = 0
        if encounter is not None:
            x, y, speed, heading, turn_rate = (encounter * LIMITS).tolist()
            self.agent = Disc(self._world, x, y, heading, speed, turn_rate)

    @property
    def leg(self) -> Leg:
        """The leg so far."""
        return Leg(self._contacts.touched, self.steps * STEP_SECONDS)

    def steer(self) -> tuple[float, float] | None:
        """The speed and turn rate that head for the goal, or None once the leg is over."""
        east, north = -self.robot.position.x, LEG_LENGTH - self.robot.position.y
        if (abs(north) <= _ARRIVAL and abs(east) <= _ARRIVAL) or self.steps >= MAX_STEPS:
            return None
        error = math.remainder(math.atan2(north, east) - self.robot.heading, math.tau)
        speed = _SPEED_WHILE_TURNING if abs(error) > _ON_COURSE else _SPEED
        return speed, _STEERING_GAIN * error

    def step(self, speed: float, turn_rate: float) -> None:
        """Move both discs on by STEP_SECONDS, the robot under this command."""
        self.robot.speed, self.robot.turn_rate = speed, turn_rate
        self.robot.propel()
        if self.agent is not None:
            self.agent.propel()
        self._world.Step(STEP_SECONDS, _VELOCITY_ITERATIONS, _POSITION_ITERATIONS)
        self.steps += 1

    def drive(self, *, until_contact: bool = False) -> Leg:
        """Drive to the end of the leg, or only as far as its first contact."""
        while (command := self.steer()) is not None and not (until_contact and self._contacts.touched):
            self.step(*command)
        return self.leg
