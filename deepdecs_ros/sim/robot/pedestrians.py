"""Recorded people as Box2D bodies. They pass through the robot, since a recording cannot be pushed."""

from typing import Any, Protocol

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.sim.robot.chassis import Chassis

#: Metres to spare when judging whether someone could reach the robot before the next frame.
_WAKING_MARGIN = 0.5
_OFF_TRACK = 0.01


class Pedestrian:
    """Only someone who is near the robot, or off their track, has a `body` and is stepped."""

    def __init__(self, number: int, track: tuple[Array, Array], now: float) -> None:
        self.number, self._track, self.leaves_at = number, track, float(track[0][-1])
        self.on_record = self.position = self.recorded_at(now)
        self.velocity = 0j
        self.is_new = True  # until Box2D has looked for their contacts once
        self.metres_walked = 0.0
        self.body: Any = None

    def recorded_at(self, time: float) -> complex:
        return complex(np.interp(time, *self._track))

    def move_to(self, position: complex) -> None:
        self.metres_walked += abs(position - self.position)
        self.position, self.is_new = position, False


class Behaviour(Protocol):
    """What people do about the robot."""

    #: Metres from the robot beyond which nobody takes notice of it.
    notice: float

    def velocity(self, person: Pedestrian, recorded: complex, robot: Chassis, seconds: float) -> complex:
        """For the coming step, in which the recording moves at `recorded`."""


class AsRecorded:
    notice = 0.0

    def velocity(self, person: Pedestrian, recorded: complex, robot: Chassis, seconds: float) -> complex:
        return recorded + (person.on_record - person.position) / seconds


class Pedestrians:
    """Everyone from `start` on, with `origin` at Box2D's own, whose single precision would blur a map's coordinates."""

    def __init__(
        self, space: Any, tracks: Tracks, start: float, origin: complex, radius: float, behaviour: Behaviour
    ) -> None:
        self._space, self._tracks, self._origin, self._radius = space, tracks, origin, radius
        self._behaviour, self._first = behaviour, tracks.first
        to_come = np.flatnonzero(tracks.last >= start)
        self._to_come = to_come[np.argsort(-self._first[to_come], kind="stable")].tolist()
        self.present: list[Pedestrian] = []
        self._stepped: list[Pedestrian] = []

    def skip_the_distant(self, now: float, seconds: float, robot: Chassis, top_speed: float) -> None:
        """Before a run of steps: those who cannot meet the robot during it are put where they will be at its end."""
        near = max(robot.radius + self._radius, self._behaviour.notice) + top_speed * seconds + _WAKING_MARGIN
        for person in list(self.present):
            then = person.recorded_at(now + seconds)
            is_near = abs(person.position - robot.position) < near + abs(then - person.position)
            if is_near or abs(person.position - person.on_record) > _OFF_TRACK:
                self._give_body(person)
                continue
            self._take_body(person)
            person.velocity, person.on_record = (then - person.position) / seconds, then
            person.move_to(then)
            if person.leaves_at < now + seconds:
                self.present.remove(person)

    def before_step(self, now: float, seconds: float, robot: Chassis) -> None:
        for person in self._stepped:
            next_on_record = person.recorded_at(now + seconds)
            recorded = (next_on_record - person.on_record) / seconds
            person.velocity = self._behaviour.velocity(person, recorded, robot, seconds)
            person.on_record = next_on_record
            person.body.linearVelocity = (person.velocity.real, person.velocity.imag)

    def after_step(self, now: float) -> None:
        """Note where it has taken them, and let people leave and enter."""
        for person in list(self._stepped):
            position = person.body.position
            person.move_to(complex(position.x, position.y))
            if person.leaves_at < now:
                self._take_body(person)
                self.present.remove(person)
        while self._to_come and self._first[self._to_come[-1]] <= now:
            number = self._to_come.pop()
            times, places = self._tracks.path(number)
            self.present.append(Pedestrian(number, (times, places - self._origin), now))
            self._give_body(self.present[-1])

    def clear(self) -> None:
        """Box2D holds each body's person out of the garbage collector's sight."""
        for person in self.present:
            self._take_body(person)
        self.present = []

    def _give_body(self, person: Pedestrian) -> None:
        if person.body is None:
            place = (person.position.real, person.position.imag)
            person.body = self._space.CreateKinematicBody(position=place, allowSleep=False, userData=person)
            person.body.CreateCircleFixture(radius=self._radius, isSensor=True)
            self._stepped.append(person)

    def _take_body(self, person: Pedestrian) -> None:
        if person.body is not None:
            self._stepped.remove(person)
            self._space.DestroyBody(person.body)
            person.body = None
