"""The simulated robot's sensors: a people detector, or one or more 2D lidars. Walls hide people from both."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import spread
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.robot.chassis import Chassis
from deepdecs_ros.sim.robot.pedestrians import Pedestrian

_TORSO_RADIUS, _SHIN_RADIUS = 0.2, 0.055
_HALF_STANCE, _STRIDE = 0.1, 1.4  # metres: from the centre to a shin, and walked in two steps
_WALKING_SPEED = 0.8  # from which the legs swing in full


class Detected(NamedTuple):
    """Each is (people,). Places are in the robot's own frame."""

    places: Array
    ids: Array


class Scanned(NamedTuple):
    """In the lidar's own frame."""

    first_bearing: float
    spacing: float  # radians between beams
    ranges: Array  # infinity where nothing is in range


class _Sensor:
    """`walls` is (n, 2) end points, in Box2D's frame."""

    def __init__(self, world: World, random: np.random.Generator, walls: Array) -> None:
        self._sensor, self._random, self._walls = world.sensor, random, walls
        self._is_missed: dict[int, bool] = {}
        # Dropouts are a Markov chain of two states, whose misses have the given share and the given mean length.
        share, spell = self._sensor.dropouts, self._sensor.dropout_time
        ends = 1 - share if spell is None else min(1.0, world.frame_seconds / spell, (1 - share) / (share or 1))
        self._chance_of_miss = {None: share, True: 1 - ends, False: ends * share / (1 - share)}

    def _not_missed(self, people: list[Pedestrian]) -> list[Pedestrian]:
        self._is_missed = {
            person.number: self._random.random() < self._chance_of_miss[self._is_missed.get(person.number)]
            for person in people
        }
        return [person for person in people if not self._is_missed[person.number]]


class Detector(_Sensor):
    def read(self, robot: Chassis, people: list[Pedestrian]) -> Detected:
        """Call it once a frame."""
        sensor, origin, forwards = self._sensor, robot.position, cmath.rect(1.0, robot.heading)
        seen = [person for person in self._not_missed(people) if self._covers((person.position - origin) / forwards)]
        offsets = np.array([person.position - origin for person in seen], dtype=complex)
        ids = np.array([person.number for person in seen], dtype=int)
        if not seen:
            return Detected(offsets, ids)
        rays, first_hits = np.exp(1j * np.angle(offsets))[:, None], np.full(len(seen), np.inf)
        if len(self._walls):
            first_hits = _to_segments(rays, *(self._walls - origin).T).min(axis=1)
        if sensor.occlusion and len(people) > 1:
            torsos = np.array([person.position - origin for person in people])
            to_torsos = np.where(torsos == offsets[:, None], np.inf, _to_discs(rays, torsos, _TORSO_RADIUS))
            first_hits = np.minimum(first_hits, to_torsos.min(axis=1))
        visible = np.abs(offsets) <= first_hits
        errors = self._random.normal(0, sensor.noise, (visible.sum(), 2)) @ [1, 1j]
        return Detected(offsets[visible] / forwards + errors, ids[visible])

    def _covers(self, place: complex) -> bool:
        distance, bearing = cmath.polar(place)
        return distance <= self._sensor.range and math.degrees(abs(bearing)) <= self._sensor.field_of_view / 2


class Lidars(_Sensor):
    """One at each mount. Each covers the field of view about the robot's heading, and sees two shins of a person."""

    def __init__(self, world: World, random: np.random.Generator, walls: Array) -> None:
        super().__init__(world, random, walls)
        assert world.sensor.scan
        degrees = world.sensor.field_of_view
        beams = max(1, round(degrees * world.sensor.scan))
        self._first, self._spacing = -math.radians(degrees) / 2, math.radians(degrees) / beams
        # All round, a last beam would fall on the first. The rays' frame has the first beam along x.
        self._rays = np.exp(1j * self._spacing * np.arange(beams + (degrees < 360)))
        self._facing: dict[int, complex] = {}

    def read(self, robot: Chassis, people: list[Pedestrian]) -> list[Scanned]:
        """Call it once a frame."""
        shins = np.array([self._shins(person) for person in self._not_missed(people)], dtype=complex).ravel()
        forwards, first_beam = cmath.rect(1.0, robot.heading), cmath.rect(1.0, robot.heading + self._first)
        scans = []
        for x, y, yaw in self._sensor.mounts or [(0.0, 0.0, 0.0)]:
            origin = robot.position + complex(x, y) * forwards
            ranges = self._cast((self._walls - origin) / first_beam, (shins - origin) / first_beam)
            ranges += self._random.normal(0, self._sensor.noise, len(ranges))
            scans.append(Scanned(math.remainder(self._first - yaw, math.tau), self._spacing, ranges))
        return scans

    def _cast(self, walls: Array, shins: Array) -> Array:
        """Each wall and shin is tested only against the beams that its own angle spans."""
        ranges, (starts, ends) = np.full(len(self._rays), np.inf), walls.T
        turns = np.angle(ends * starts.conj())
        wall, beam = self._beams_within(np.angle(starts) + np.minimum(turns, 0), np.abs(turns))
        np.minimum.at(ranges, beam, _to_segments(self._rays[beam], starts[wall], ends[wall]))
        if len(shins):
            half = np.arcsin(_SHIN_RADIUS / np.maximum(np.abs(shins), _SHIN_RADIUS))
            shin, beam = self._beams_within(np.angle(shins) - half, 2 * half)
            np.minimum.at(ranges, beam, _to_discs(self._rays[beam], shins[shin], _SHIN_RADIUS))
        return np.where(ranges <= self._sensor.range, ranges, np.inf)

    def _beams_within(self, starts: Array, widths: Array) -> tuple[Array, Array]:
        """Pairs of a sector's number and a beam in it. A sector may run over the end of the turn."""
        low = np.add.outer([0, -math.tau], starts % math.tau) / self._spacing
        first, last = np.ceil(low - 1e-6).astype(int), np.floor(low + widths / self._spacing + 1e-6).astype(int)
        sector, beam = spread(np.maximum(first, 0).ravel(), np.minimum(last + 1, len(self._rays)).ravel())
        return sector % max(len(starts), 1), beam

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


def _to_segments(rays: Array, starts: Array, ends: Array) -> Array:
    """The distance along unit rays from the origin, or infinity for a miss. The arguments are broadcast together."""
    starts, ends = starts * rays.conj(), ends * rays.conj()
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (starts.conj() * ends).imag / (ends.imag - starts.imag)
    return np.where((starts.imag * ends.imag <= 1e-12) & (crossings > 0), crossings, np.inf)


def _to_discs(rays: Array, centres: Array, radius: float) -> Array:
    """Likewise. A ray that starts inside a disc does not meet it."""
    local = centres * rays.conj()
    half_chords = radius**2 - local.imag**2
    entries = local.real - np.sqrt(np.maximum(half_chords, 0))
    return np.where((half_chords > 0) & (entries > 0), entries, np.inf)
