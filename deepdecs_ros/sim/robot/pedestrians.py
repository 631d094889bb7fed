"""Recorded people as Box2D bodies. They pass through the robot, since a recording cannot be pushed."""

from typing import Any, Protocol

import numpy as np
from Box2D import b2ContactListener

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.sim.robot.chassis import Chassis


class Pedestrian:
    def __init__(self, space: Any, number: int, path: tuple[Array, Array], now: float, radius: float) -> None:
        self.number, self._path, self.leaves_at = number, path, float(path[0][-1])
        self.on_record = self.position = self.recorded_at(now)
        self.velocity = 0j
        self.is_new = True  # until Box2D has looked for their contacts once
        self.metres_walked = 0.0
        self.body = space.CreateKinematicBody(position=(self.position.real, self.position.imag), allowSleep=False)
        self.body.CreateCircleFixture(radius=radius, isSensor=True)
        self.body.userData = self

    def recorded_at(self, time: float) -> complex:
        return complex(np.interp(time, *self._path))


class Manners(Protocol):
    """What people do about the robot."""

    #: Metres from the robot beyond which nobody takes notice of it.
    notice: float

    def velocity(self, person: Pedestrian, recorded: complex, robot: Chassis, seconds: float) -> complex:
        """For the coming step, in which the recording moves at `recorded`."""


class Heedless:
    notice = 0.0

    def velocity(self, person: Pedestrian, recorded: complex, robot: Chassis, seconds: float) -> complex:
        return recorded + (person.on_record - person.position) / seconds


class Pedestrians:
    """Everyone from `start` on, with `origin` at Box2D's own, whose single precision would blur a map's coordinates."""

    def __init__(
        self, space: Any, tracks: Tracks, start: float, origin: complex, radius: float, manners: Manners
    ) -> None:
        self._space, self._tracks, self._origin, self._radius, self._manners = space, tracks, origin, radius, manners
        self._first = tracks.first
        to_come = np.flatnonzero(tracks.last >= start)
        self._to_come = to_come[np.argsort(-self._first[to_come], kind="stable")].tolist()
        self.present: list[Pedestrian] = []

    def set_off(self, now: float, seconds: float, robot: Chassis) -> None:
        """Give each their velocity for the coming step."""
        for person in self.present:
            next_on_record = person.recorded_at(now + seconds)
            recorded = (next_on_record - person.on_record) / seconds
            person.velocity = self._manners.velocity(person, recorded, robot, seconds)
            person.on_record = next_on_record
            person.body.linearVelocity = (person.velocity.real, person.velocity.imag)

    def catch_up(self, now: float) -> None:
        """After a step: note where it has taken them, and let people leave and enter."""
        for person in self.present:
            position = complex(*person.body.position.tuple)
            person.metres_walked += abs(position - person.position)
            person.position, person.is_new = position, False
        for person in [person for person in self.present if person.leaves_at < now]:
            self._remove(person)
        while self._to_come and self._first[self._to_come[-1]] <= now:
            number = self._to_come.pop()
            times, places = self._tracks.path(number)
            self.present.append(Pedestrian(self._space, number, (times, places - self._origin), now, self._radius))

    def clear(self) -> None:
        """Box2D holds each body's person out of the garbage collector's sight."""
        for person in list(self.present):
            self._remove(person)

    def _remove(self, person: Pedestrian) -> None:
        self.present.remove(person)
        self._space.DestroyBody(person.body)


class Bumper(b2ContactListener):  # type: ignore[misc]
    """Box2D's contacts. All are the robot's, since kinematic bodies do not meet each other."""

    def __init__(self, robot: Chassis) -> None:
        super().__init__()
        self._robot = robot
        #: How many people it touches now.
        self.touching = 0
        #: For each contact that has begun, the robot's speed towards the person. The reader empties it.
        self.impacts: list[float] = []

    def BeginContact(self, contact: Any) -> None:
        person = contact.fixtureA.body.userData or contact.fixtureB.body.userData
        offset = person.position - self._robot.position
        was_run_into = offset and not person.is_new
        self.impacts.append(max(0.0, (self._robot.velocity / offset).real * abs(offset)) if was_run_into else 0.0)
        self.touching += 1

    def EndContact(self, contact: Any) -> None:
        self.touching -= 1
