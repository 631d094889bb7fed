"""The simulated robot's sensors. Each sets out what it could see in a Box2D world of its own, and casts rays there."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
from Box2D import b2RayCastCallback, b2World

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.area import Area
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.robot.chassis import Chassis
from deepdecs_ros.sim.robot.pedestrians import Pedestrian

_TORSO_RADIUS, _SHIN_RADIUS = 0.2, 0.055
_HALF_STANCE, _STRIDE = 0.1, 1.4  # metres: from the centre to a shin, and walked in two steps
_WALKING_SPEED = 0.8  # from which the legs swing in full
_SHORTEST_RAY = 1e-3  # Box2D refuses one of no length


class Detected(NamedTuple):
    """Each is (people,). Places are in the robot's own frame."""

    places: Array
    ids: Array


class Scanned(NamedTuple):
    first_bearing: float
    spacing: float  # radians between beams
    ranges: Array  # infinity where nothing is in range


class _FirstHit(b2RayCastCallback):  # type: ignore[misc]
    def __init__(self, space: Any) -> None:
        super().__init__()
        self._space = space

    def cast(self, start: complex, end: complex) -> tuple[Any, float]:
        """The first fixture on the way and the share of the way at which it is, or None and infinity."""
        self._hit = (None, math.inf)
        self._space.RayCast(self, (start.real, start.imag), (end.real, end.imag))
        return self._hit

    def ReportFixture(self, fixture: Any, point: Any, normal: Any, fraction: float) -> float:
        self._hit = (fixture, fraction)
        return fraction  # only nearer ones are reported from now on


class Eyes:
    """What both sensors share: spells in which a person is missed, and discs that rays can hit."""

    def __init__(self, world: World, random: np.random.Generator) -> None:
        self._sensor, self._random = world.sensor, random
        self._space = b2World(gravity=(0, 0))
        self._rays = _FirstHit(self._space)
        self._discs: list[Any] = []
        self._is_missed: dict[int, bool] = {}
        # A chain of two states, whose misses have the given share and the given mean length.
        share, spell = self._sensor.dropouts, self._sensor.dropout_time
        ends = 1 - share if spell is None else min(1.0, world.frame_seconds / spell, (1 - share) / (share or 1))
        self._chance_of_miss = {None: share, True: 1 - ends, False: ends * share / (1 - share)}

    def read(self, robot: Chassis, people: list[Pedestrian]) -> Detected | Scanned:
        """Call it once a frame."""
        raise NotImplementedError

    def _not_missed(self, people: list[Pedestrian]) -> list[Pedestrian]:
        self._is_missed = {
            person.number: self._random.random() < self._chance_of_miss[self._is_missed.get(person.number)]
            for person in people
        }
        return [person for person in people if not self._is_missed[person.number]]

    def _set_out(self, centres: list[complex], radius: float) -> None:
        for disc in self._discs:
            self._space.DestroyBody(disc)
        self._discs = [self._space.CreateStaticBody(position=(centre.real, centre.imag)) for centre in centres]
        for disc in self._discs:
            disc.CreateCircleFixture(radius=radius)


class Detector(Eyes):
    def read(self, robot: Chassis, people: list[Pedestrian]) -> Detected:
        sensor, eye, forwards = self._sensor, robot.position, cmath.rect(1.0, robot.heading)
        seen = [person for person in self._not_missed(people) if self._covers((person.position - eye) / forwards)]
        if sensor.occlusion and seen:
            self._set_out([person.position for person in people], _TORSO_RADIUS)
            seen = [person for person in seen if not self._is_hidden(person.position, eye)]
        places = np.array([(person.position - eye) / forwards for person in seen], dtype=complex)
        errors = self._random.normal(0, sensor.noise, (len(seen), 2)) @ [1, 1j]
        return Detected(places + errors, np.array([person.number for person in seen], dtype=int))

    def _covers(self, place: complex) -> bool:
        distance, bearing = cmath.polar(place)
        return distance <= self._sensor.range and math.degrees(abs(bearing)) <= self._sensor.field_of_view / 2

    def _is_hidden(self, centre: complex, eye: complex) -> bool:
        """Whether a ray to someone's centre meets somebody else first."""
        if abs(centre - eye) < _SHORTEST_RAY:
            return False
        fixture, _ = self._rays.cast(eye, centre)
        return fixture is not None and abs(complex(*fixture.body.position.tuple) - centre) > _SHORTEST_RAY


class RayCastLidar(Eyes):
    """It sees two shins of each person, and the walls of `room`."""

    def __init__(self, world: World, random: np.random.Generator, room: Area) -> None:
        super().__init__(world, random)
        assert world.sensor.scan
        left, bottom, right, top = room
        self._space.CreateStaticBody().CreateLoopFixture(
            vertices=[(left, bottom), (right, bottom), (right, top), (left, top)]
        )
        degrees = world.sensor.field_of_view
        beams = max(1, round(degrees * world.sensor.scan))
        self._first, self._spacing = -math.radians(degrees) / 2, math.radians(degrees) / beams
        # All round, a last beam would fall on the first.
        self._bearings = self._first + self._spacing * np.arange(beams + (degrees < 360))
        self._facing: dict[int, complex] = {}

    def read(self, robot: Chassis, people: list[Pedestrian]) -> Scanned:
        self._set_out([shin for person in self._not_missed(people) for shin in self._shins(person)], _SHIN_RADIUS)
        eye, most = robot.position, self._sensor.range
        ends = eye + most * np.exp(1j * (robot.heading + self._bearings))
        ranges = most * np.array([self._rays.cast(eye, end)[1] for end in ends.tolist()])
        return Scanned(self._first, self._spacing, ranges + self._random.normal(0, self._sensor.noise, len(ranges)))

    def _shins(self, person: Pedestrian) -> tuple[complex, complex]:
        """They swing against each other, so far that the one on the ground about stands still."""
        speed = abs(person.velocity)
        if speed > _WALKING_SPEED / 4:
            self._facing[person.number] = person.velocity / speed
        facing = self._facing.get(person.number, cmath.rect(1.0, person.number))
        phase = math.tau * person.metres_walked / _STRIDE + person.number
        swing = min(1.0, speed / _WALKING_SPEED) * _STRIDE / math.tau * math.sin(phase)
        offset = complex(swing, _HALF_STANCE) * facing
        return person.position + offset, person.position - offset
