"""One leg in Box2D, step by step. The robot moves by the commands that it is given, and by nothing else."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from Box2D import b2World

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import STOPPED_SPEED, STOPPING_SECONDS, World
from deepdecs_ros.sim.record import LegLog, Segment
from deepdecs_ros.sim.robot.bumper import Bumper
from deepdecs_ros.sim.robot.chassis import Chassis
from deepdecs_ros.sim.robot.pedestrians import Behaviour, Pedestrians
from deepdecs_ros.sim.robot.planner import Planner
from deepdecs_ros.sim.robot.sensors import Detected, Detector, Lidars, Scanned

#: The robot is parked for this long before its leg is ready, so that the nodes know who is about.
WARM_UP_SECONDS = 2.0
#: In real time, the clock ticks this often in a frame.
TICKS_PER_FRAME = 4
_LONGEST_STEP_SECONDS = 0.0125
#: A leg is given up if the robot is this many metres off its path.
MAX_PATH_ERROR = 1.0


class LegRequest(NamedTuple):
    """A leg as the robot is given it."""

    ready: float  # on the recording's clock
    points: Array
    speed: float


class Scene(NamedTuple):
    world: World
    tracks: Tracks | None  # None for nobody
    walls: Array  # (n, 2) end points
    behaviour: Behaviour


class Episode:
    """At first nobody is there: people enter with the first step. Box2D's origin is the leg's."""

    def __init__(self, scene: Scene, request: LegRequest, random: np.random.Generator) -> None:
        world, tracks, walls, behaviour = scene
        self._world, self._ready, self.origin = world, request.ready, complex(request.points[0])
        self.goal = complex(request.points[-1])
        self._steps_per_tick = math.ceil(world.frame_seconds / TICKS_PER_FRAME / _LONGEST_STEP_SECONDS - 1e-9)
        self._step_seconds = world.frame_seconds / TICKS_PER_FRAME / self._steps_per_tick
        self._steps = -math.ceil(WARM_UP_SECONDS / world.frame_seconds) * TICKS_PER_FRAME * self._steps_per_tick

        self._space = b2World(gravity=(0, 0))
        self._space.continuousPhysics = False
        self.robot = Chassis(self._space, world, cmath.phase(request.points[1] - request.points[0]))
        path, walls = request.points - self.origin, walls - self.origin
        self._bumper = Bumper(self._space, self.robot, _near(walls, path, world.radius + MAX_PATH_ERROR))
        self._space.contactListener = self._bumper
        # The same jitter with and without the gate.
        jitter = np.random.default_rng(abs(round(request.ready * 1000)))
        self._planner, self._top_speed = Planner(path, request.speed, world, jitter), request.speed
        self._people = None
        if tracks is not None:
            start = request.ready + self.seconds
            self._people = Pedestrians(self._space, tracks, start, self.origin, world.agent_radius, behaviour)
        in_range = _near(walls, path, world.sensor.range + world.radius + MAX_PATH_ERROR)
        self._sensor = (Lidars if world.sensor.scan else Detector)(world, random, in_range)

        self.log, self.has_ended = LegLog(), False
        self._is_told_to_drive = self._is_moving = False
        self._told_at, self._waited = -math.inf, 0.0

    @property
    def seconds(self) -> float:
        """Since the leg became ready."""
        return self._steps * self._step_seconds

    @property
    def people(self) -> list[complex]:
        """Where everyone is, in the recording's frame."""
        return [self.origin + person.position for person in self._people.present] if self._people else []

    def read(self) -> Detected | list[Scanned]:
        """The sensor's next frame."""
        return self._sensor.read(self.robot, self._people.present if self._people else [])

    @property
    def is_parked(self) -> bool:
        """The planner starts a look before the leg is ready, so that the first decision is on what it asks."""
        return self.seconds < -self._world.look - self._step_seconds / 2

    def planner_command(self) -> tuple[float, float]:
        """The planner's speed and turn rate."""
        return (0.0, 0.0) if self.is_parked else self._planner.command(self.robot)

    def command(self, speed: float, turn_rate: float) -> None:
        """A parked robot ignores it."""
        if self._steps >= 0:
            self.robot.command(self.seconds, speed, turn_rate)
            self._is_told_to_drive = abs(speed) > STOPPED_SPEED

    def advance(self, ticks: int = TICKS_PER_FRAME) -> None:
        """Let these ticks pass, or as much as the leg still lasts."""
        steps = ticks * self._steps_per_tick
        if self._people and not self.has_ended:
            now, seconds = self._ready + self.seconds, steps * self._step_seconds
            self._people.skip_the_distant(now, seconds, self.robot, self._top_speed)
        for _ in range(steps):
            if not self.has_ended:
                self._step()

    def close(self) -> None:
        if self._people:
            self._people.clear()
        self._space.contactListener = None

    def _step(self) -> None:
        now, seconds, before = self.seconds, self._step_seconds, self.robot.position
        self.robot.push(now, seconds)
        if self._people:
            self._people.before_step(self._ready + now, seconds, self.robot)
        self._space.Step(seconds, 1, 1)  # finds the contacts at `now`, and then moves
        self.robot.update()
        self._steps += 1
        if now >= 0:
            self._log_motion(now, before)
            self._log_contacts(now, before)
            self._check_end()
        self._bumper.impacts.clear()
        if self._people:
            self._people.after_step(self._ready + self.seconds)

    def _log_motion(self, now: float, before: complex) -> None:
        log, position = self.log, self.robot.position
        was_moving, self._is_moving = self._is_moving, abs(self.robot.velocity) > STOPPED_SPEED
        log.metres += abs(position - before)
        log.stops += was_moving and not self._is_moving
        if self._is_told_to_drive:
            self._told_at = self.seconds
        else:
            self._waited += self._step_seconds
        if self._is_moving:
            if not was_moving:
                log.segments.append(Segment(now, before))
            log.segments[-1].end, log.segments[-1].target = self.seconds, position

    def _log_contacts(self, now: float, place: complex) -> None:
        if not self._bumper.touching:
            return
        log, impact = self.log, max(self._bumper.impacts, default=0.0)
        log.touched_wall |= None in self._bumper.touching
        if impact > log.impact or not log.touched:
            log.impact, log.contact_time, log.contact_place = impact, now, place
        if log.segments and (self._is_moving or now - self._told_at < STOPPING_SECONDS):
            log.segments[-1].contact = True
        else:
            log.standing_contact = True

    def _check_end(self) -> None:
        planner, log = self._planner, self.log
        planner.follow(self.robot.position)
        log.seconds, beyond = self.seconds, planner.progress - planner.length
        if beyond >= 0:
            log.seconds -= min(self._step_seconds, beyond / max(abs(self.robot.velocity), STOPPED_SPEED))
        is_stuck, is_lost = (
            self._waited > self._world.patience - self._step_seconds / 2,
            abs(planner.offset) > MAX_PATH_ERROR,
        )
        log.given_up = beyond < 0 and (is_stuck or is_lost)
        self.has_ended = beyond >= 0 or log.given_up


def _near(walls: Array, path: Array, metres: float) -> Array:
    """The walls whose bounding boxes come this near to the path's."""
    kept = np.ones(len(walls), dtype=bool)
    for ends, points in ((walls.real, path.real), (walls.imag, path.imag)):
        kept &= (ends.max(axis=1) >= points.min() - metres) & (ends.min(axis=1) <= points.max() + metres)
    return np.asarray(walls[kept])


def drive_ungated(scene: Scene, request: LegRequest) -> LegLog:
    """The leg with the planner wired straight to the wheels."""
    episode = Episode(scene, request, np.random.default_rng(0))
    while not episode.has_ended:
        episode.command(*episode.planner_command())
        episode.advance()
    episode.close()
    return episode.log
