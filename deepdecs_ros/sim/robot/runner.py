"""A run's legs, as one episode after another."""

import cmath
import dataclasses

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.record import LegLog, Record
from deepdecs_ros.sim.robot.episode import (
    MAX_PATH_ERROR,
    WARM_UP_SECONDS,
    Episode,
    LegRequest,
    Scene,
    drive_ungated,
)
from deepdecs_ros.sim.robot.pedestrians import AsRecorded, Behaviour

_WALL_DISTANCE = 2.0  # from where people walk and the robot drives
_SENSOR_STREAM = 4


class LegRunner:
    """`world` is the bundle's. With `skips`, a leg on which nobody comes into range repeats the first such of its kind.

    The nodes then hear the same as on that one, but for the place and the direction.
    """

    def __init__(
        self, world: World, tracks: Tracks, legs: Legs, seed: list[int], changes: Changes, *, skips: bool = True
    ) -> None:
        self.world, self.legs, self._tracks, self._seed = changes.applied_to(world), legs, tracks, seed
        self._paths, self._speeds = legs.paths(world), legs.speeds(world)
        self._skips = skips and not (world.sensor.scan or world.walls)  # walls look different from each leg
        behaviour: Behaviour = AsRecorded()
        if changes.people_react:
            with optional_imports():
                from deepdecs_ros.sim.robot.giving_way import GivingWay
            behaviour = GivingWay(self.world)
        self._scene = Scene(self.world, tracks, self._walls(), behaviour)
        self._logs: list[LegLog] = []
        self._empty_legs: dict[int, tuple[LegRequest, LegLog]] = {}  # by kind, the first leg that met nobody
        self._seconds_alone: dict[int, float] = {}
        self.legs_skipped = 0

    @property
    def legs_done(self) -> int:
        return len(self._logs)

    @property
    def finished(self) -> bool:
        return self.legs_done == self.legs.count

    def begin(self) -> Episode:
        """The coming leg from its start, with the same noise each time."""
        random = np.random.default_rng([*self._seed, _SENSOR_STREAM, self.legs_done])
        return Episode(self._scene, self.request(self.legs_done), random)

    def end(self, log: LegLog) -> None:
        """The coming leg has been driven."""
        request, kind = self.request(self.legs_done), self._kind(self.legs_done)
        if self._skips and kind not in self._empty_legs and self._meets_nobody(request, log.seconds):
            self._empty_legs[kind] = request, log
        log.seconds_alone = self._alone(self.legs_done)
        self._logs.append(log)
        while not self.finished and self._kind(self.legs_done) in self._empty_legs:
            request, (model, log) = self.request(self.legs_done), self._empty_legs[self._kind(self.legs_done)]
            if not self._meets_nobody(request, log.seconds):
                break
            self._logs.append(_turned(log, _heading(request) - _heading(model)))
            self.legs_skipped += 1

    def ungated(self) -> Record:
        """Drive all legs that are left with no gate."""
        while not self.finished:
            self.end(drive_ungated(self._scene, self.request(self.legs_done)))
        return self.record

    def request(self, leg: int) -> LegRequest:
        ready = float(self.legs.ready[leg] * self.world.frame_seconds)
        return LegRequest(ready, self._paths.points(leg), float(self._speeds[leg]))

    @property
    def record(self) -> Record:
        """Of the legs that are done."""
        return Record(self.world, self.legs.only(slice(self.legs_done)), self._logs)

    def _kind(self, leg: int) -> int:
        """Legs of one kind have the same shape and speed."""
        return 0 if self.legs.routes is None else int(self.legs.routes[leg])

    def _alone(self, leg: int) -> float:
        if self._kind(leg) not in self._seconds_alone:
            log = drive_ungated(self._scene._replace(tracks=None), self.request(leg))
            self._seconds_alone[self._kind(leg)] = log.seconds
        return self._seconds_alone[self._kind(leg)]

    def _meets_nobody(self, request: LegRequest, seconds: float) -> bool:
        """Whether everyone keeps out of the range of every point of the leg. It errs towards no."""
        start, end = request.ready - WARM_UP_SECONDS - self.world.frame_seconds, request.ready + seconds
        near = max(self.world.sensor.range, self.world.reach, self._scene.behaviour.notice) + MAX_PATH_ERROR
        for person in np.flatnonzero((self._tracks.first <= end) & (self._tracks.last >= start)).tolist():
            times, places = self._tracks.path(person)
            moments = np.concatenate([[start], times[(start < times) & (times < end)], [end]])
            corners = np.interp(moments, times, places)
            if np.abs(corners[:, None] - request.points).min() <= near + np.abs(np.diff(corners)).max() / 2:
                return False
        return True

    def _walls(self) -> Array:
        """The site's own, or round an open site a room for a lidar to see."""
        if self.world.walls or not self.world.sensor.scan:
            return self.world.walls.segments
        walked = Area.of(self._tracks)
        corners = [complex(walked.left, walked.bottom), complex(walked.right, walked.top)]
        routes = [self.world.paths.points(route) for route in range(len(self.world.routes))]
        points = np.concatenate([corners, *routes])
        left, bottom = points.real.min() - _WALL_DISTANCE, points.imag.min() - _WALL_DISTANCE
        right, top = points.real.max() + _WALL_DISTANCE, points.imag.max() + _WALL_DISTANCE
        room = np.array([left, right, right, left]) + 1j * np.array([bottom, bottom, top, top])
        return np.column_stack([room, np.roll(room, -1)])


def _heading(request: LegRequest) -> float:
    return cmath.phase(request.points[1] - request.points[0])


def _turned(log: LegLog, angle: float) -> LegLog:
    turn = cmath.rect(1.0, angle)
    segments = [dataclasses.replace(one, origin=one.origin * turn, target=one.target * turn) for one in log.segments]
    return dataclasses.replace(log, segments=segments)
