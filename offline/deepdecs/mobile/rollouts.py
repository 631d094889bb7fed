"""Rollouts: many legs driven at once, frame by frame, in batches that may be spread over workers.

At each look a policy gives a share of the commanded speed, and at each frame the free-space layer does. As in the gate,
the lower one passes. Within a frame robot and people move in straight lines, so no contact falls between two frames.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs.mobile.sensor_models import sensor_kind
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.free_space import FreeSpace, Twists, detector_survey
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.lidar.survey import Surveyor
from deepdecs_ros.mobile.motion import VelocityState, motion_of, seconds_alone
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.scenes import Arcs, Points, Poses
from deepdecs_ros.mobile.timetable import Present, Timetable
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.world import STOPPED_SPEED, World
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.rates import BlockSums, LegOutcomes
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores


class FrameMotion(NamedTuple):
    """What each robot does in one frame. Each field is (scenes,)."""

    times: Array  # at its start
    parts: Array  # of the frame, before the leg ends
    origins: Array
    ends: Array
    directions: Array
    first_speeds: Array
    last_speeds: Array


class Contacts(NamedTuple):
    """Each field is (contacts,)."""

    legs: Array
    people: Array
    times: Array
    impacts: Array  # the robot's speed towards them; 0 if it had none, or if they were within reach from the first
    places: Array  # the robot's


def contacts_during(stride: FrameMotion, present: Present, timetable: Timetable, reach: float) -> Contacts:
    """Those that begin, with the scene as the leg. Someone who is within reach is touched anew in every frame."""
    scenes, rows = present.scenes, present.rows
    apart = present.positions - stride.origins[scenes]
    following = timetable.positions[rows + (timetable.frames_left[rows] > 0)]
    change = following - stride.ends[scenes] - apart
    near = np.flatnonzero(np.abs(apart) < reach + np.abs(change))
    scenes, rows, apart, change = scenes[near], rows[near], apart[near], change[near]

    # The first root of |apart + change × share| = reach.
    square, closing, excess = np.abs(change) ** 2, -(apart * change.conj()).real, np.abs(apart) ** 2 - reach**2
    discriminant = closing**2 - square * excess
    share = np.where(excess < 0, 0, (closing - np.sqrt(np.maximum(discriminant, 0))) / np.maximum(square, 1e-18))
    begins = (excess >= 0) & (closing > 0) & (discriminant > 0) & (share <= stride.parts[scenes])

    speeds = stride.first_speeds[scenes] + share * (stride.last_speeds - stride.first_speeds)[scenes]
    towards = speeds * ((apart + change * share) * stride.directions[scenes].conj()).real / reach
    places = stride.origins[scenes] + share * (stride.ends - stride.origins)[scenes]
    times, impacts = stride.times[scenes] + share * timetable.period, np.maximum(towards, 0) * begins
    touches = begins | (excess < 0)
    return Contacts(*(field[touches] for field in (scenes, timetable.people[rows], times, impacts, places)))


#: The robot stands and watches for this long before a leg is ready.
WATCHING_SECONDS = 2.0


class LegBatch(NamedTuple):
    """Legs as they are driven. Each field has an entry for each leg."""

    numbers: Array
    ready: Array  # the frame
    paths: Paths
    speeds: Array

    def only(self, kept: Array | slice) -> "LegBatch":
        return LegBatch(self.numbers[kept], self.ready[kept], self.paths.only(kept), self.speeds[kept])


@dataclass(frozen=True)
class View:
    """One look on each of several legs, which are its scenes. A policy may know all but the last two fields."""

    world: World
    legs: Array
    times: Array
    arcs: Arcs
    pace: VelocityState
    people: Tracked
    random: np.random.Generator
    present: Present  # who is really there
    timetable: Timetable


class Choice(NamedTuple):
    """Each array is (looks,). `notes` are whatever else is to be kept of each look."""

    shares: Array
    notes: Mapping[str, Array] = {}


RolloutPolicy = Callable[[View], Choice]


class Driven(NamedTuple):
    outcomes: LegOutcomes
    contacts: Contacts  # the beginning of each, in no order
    #: Columns (looks,), in no order: leg, time, position, speed, share (the policy's), held_back (the mean share that
    #: the free-space layer took off that until the next look), people (how many were tracked), and the notes.
    looks: dict[str, Array]


class Batch:
    """Legs that go through their frames together. Those that have ended drop out of every array."""

    def __init__(self, world: World, timetable: Timetable, batch: LegBatch, random: np.random.Generator) -> None:
        self._world, self._timetable, self._random, self._motion = world, timetable, random, motion_of(world)
        self._all, self._batch, count = batch, batch, len(batch.numbers)
        self._places = np.arange(count)  # of the legs under way, among all
        self._pace, self._metres, self._waited = self._motion.at_rest(count), np.zeros(count), np.zeros(count)
        self._positions, self._directions, self._curvatures = batch.paths.at(self._metres)
        self._sensor = sensor_kind(world.sensor)(world, timetable, batch.paths, random)
        self._tracker, self._shares = self._sensor.tracker(), np.zeros(count)
        self._surveyor, self._in_look = Surveyor(world), self._places  # each leg's place in the last look
        self._layer: FreeSpace | None = None
        # Of all legs:
        self._seconds, self._covered, self._stops = np.zeros(count), np.zeros(count), np.zeros(count)
        self._contacts: list[Contacts] = []
        self._looks: list[dict[str, Array]] = []

    def drive(self, driver: RolloutPolicy, *, keep_looks: bool, free_space: bool = True) -> Driven:
        """For `ungated`, the sensor is not even read."""
        self._layer = FreeSpace(self._world, len(self._places)) if free_space and driver is not ungated else None
        world, frame = self._world, -math.ceil(WATCHING_SECONDS / self._world.frame_seconds - 1e-9)
        while len(self._places):
            present = self._timetable.present(self._batch.ready + frame)
            if driver is not ungated:
                self._sense(frame, present)
            if frame >= 0:
                if frame % world.frames_per_look == 0:
                    self._look(driver, frame, present, keep_looks)
                self._move(frame, present)
            frame += 1
        contacts = Contacts(*map(np.concatenate, zip(*self._contacts, strict=True)))
        names = self._looks[0] if self._looks else ()
        looks = {name: np.concatenate([one[name] for one in self._looks]) for name in names}
        return Driven(self._outcomes(contacts), contacts._replace(legs=self._all.numbers[contacts.legs]), looks)

    def _sense(self, frame: int, present: Present) -> None:
        world, robots = self._world, Poses(self._positions, self._directions)
        readings = self._sensor.read(robots, present)
        self._tracker.update(world.frame_seconds, robots, readings)
        if self._layer is None or frame < -1:  # a standing robot's earlier frames add nothing to its free space
            return
        if isinstance(readings, Scans):
            survey = self._surveyor.survey(world.frame_seconds, robots, readings)
        else:
            people = self._tracker.tracked()
            survey = detector_survey(world, robots, Points(people.scenes, people.positions))
        self._layer.update(frame * world.frame_seconds, robots, survey)

    def _passed_shares(self) -> Array:
        """The lower of the policy's shares and the free-space layer's."""
        if self._layer is None:
            return self._shares
        speeds = (self._batch.speeds * (self._shares > 0), self._pace.speeds, self._pace.orders[:, 0])
        limits = self._layer.limit(*(Twists(one + 0j, one * self._curvatures) for one in speeds))
        shares = np.minimum(self._shares, limits.shares)
        if self._looks:
            self._looks[-1]["held_back"][self._in_look] += (self._shares - shares) / self._world.frames_per_look
        return np.asarray(shares)

    def _look(self, driver: RolloutPolicy, frame: int, present: Present, keep: bool) -> None:
        world, batch = self._world, self._batch
        arcs = Arcs(self._positions, self._directions, self._curvatures, batch.speeds)
        people, times = self._tracker.tracked(), (batch.ready + frame) * world.frame_seconds
        view = View(world, batch.numbers, times, arcs, self._pace, people, self._random, present, self._timetable)
        self._shares, notes = driver(view)
        if keep:
            followed = np.bincount(people.scenes, minlength=len(times)).astype(np.int16)
            robot = {"position": self._positions.astype(np.complex64), "speed": self._pace.speeds.astype(np.float32)}
            choice: dict[str, Array] = {"share": self._shares.astype(np.float32), "people": followed, **notes}
            self._looks.append({"leg": batch.numbers, "time": times, **robot, **choice})
            self._looks[-1]["held_back"], self._in_look = np.zeros(len(times), np.float32), np.arange(len(times))

    def _move(self, frame: int, present: Present) -> None:
        world, batch, period = self._world, self._batch, self._world.frame_seconds
        shares = self._passed_shares()
        pace, step = self._motion.advance(self._pace, shares * batch.speeds)
        left = batch.paths.lengths - self._metres
        part = np.minimum(left / np.maximum(step, 1e-12), 1)  # of the frame, until the leg ends
        self._metres, self._waited = self._metres + step, self._waited + period * (shares == 0)
        positions, directions, self._curvatures = batch.paths.at(self._metres)

        times = (batch.ready + frame) * period
        stride = FrameMotion(times, part, self._positions, positions, self._directions, self._pace.speeds, pace.speeds)
        found = contacts_during(stride, present, self._timetable, world.reach)
        self._contacts.append(found._replace(legs=self._places[found.legs]))
        self._stops[self._places] += (self._pace.speeds > STOPPED_SPEED) & (pace.speeds <= STOPPED_SPEED)
        self._pace, self._positions, self._directions = pace, positions, directions

        ended = (step >= left - 1e-9) | (self._waited >= world.patience - 1e-9)
        if ended.any():
            self._seconds[self._places[ended]] = (frame + part[ended]) * period
            self._covered[self._places[ended]] = np.minimum(self._metres, batch.paths.lengths)[ended]
            self._go_on_with(~ended)

    def _go_on_with(self, kept: Array) -> None:
        self._batch, self._pace = self._batch.only(kept), self._pace.only(kept)
        self._places, self._metres, self._waited = self._places[kept], self._metres[kept], self._waited[kept]
        self._positions, self._directions = self._positions[kept], self._directions[kept]
        self._curvatures, self._shares, self._in_look = self._curvatures[kept], self._shares[kept], self._in_look[kept]
        self._sensor.keep(kept)
        self._tracker.keep(kept)
        if self._layer:
            self._layer.keep(kept)
            self._surveyor.keep(kept)

    def _outcomes(self, contacts: Contacts) -> LegOutcomes:
        count, lengths = len(self._seconds), self._all.paths.lengths
        impact, time, place = np.zeros(count), np.full(count, np.nan), np.full(count, np.nan, dtype=complex)
        # Of repeated writes the last one stays: the hardest contact, and of equal ones the earliest.
        order = np.lexsort((-contacts.times, contacts.impacts))
        for of_leg, values in ((impact, contacts.impacts), (time, contacts.times), (place, contacts.places)):
            of_leg[contacts.legs[order]] = values[order]
        alone, given_up = seconds_alone(self._world, lengths, self._all.speeds), self._covered < lengths - 1e-6
        return LegOutcomes(
            ~np.isnan(time), impact, self._seconds, alone, self._covered, self._stops, given_up, time, place
        )


def ungated(view: View) -> Choice:
    return Choice(np.ones(len(view.legs)))


#: A batch has as many legs as hold about this many people at a time, counting each robot as a few.
_PEOPLE_PER_BATCH, _ROBOT_AS_PEOPLE = 12_000, 2
_SENSOR_STREAM = 4
_ONE_CORE = Cores(workers=1)
_FEWEST_BATCHES_TO_SHARE = 4


@dataclass(frozen=True, eq=False)
class Run:
    """What happened. `looks` are as in `Driven`, in order of leg and then time; empty unless they were kept."""

    site: Site
    legs: Legs
    outcomes: LegOutcomes
    contacts: Contacts
    looks: dict[str, Array]

    def block_sums(self) -> BlockSums:
        return self.outcomes.block_sums(self.legs.blocks)


class _Job(NamedTuple):
    world: World
    timetable: Timetable
    driver: RolloutPolicy
    keep_looks: bool
    free_space: bool
    seed: list[int]


def drive(
    site: Site,
    legs: Legs,
    driver: RolloutPolicy,
    *,
    keep_looks: bool = False,
    free_space: bool = True,
    cores: Cores = _ONE_CORE,
    advance: Callable[[int], None] = lambda _: None,
) -> Run:
    """Each batch has a seed of its own, so the workers do not change the result. A baseline has no `free_space`."""
    world, size = site.world, batch_size(site)
    batch = LegBatch(np.arange(legs.count, dtype=np.int32), legs.ready, legs.paths(world), legs.speeds(world))
    batches = [batch.only(slice(first, first + size)) for first in range(0, legs.count, size)]
    job, parts = _Job(world, site.timetable, driver, keep_looks, free_space, [*site.seed, _SENSOR_STREAM]), []
    with cores.processes(job, is_small=len(batches) < _FEWEST_BATCHES_TO_SHARE) as pool:
        for part in pool.map(_drive_batch, batches):
            parts.append(part)
            advance(len(part.outcomes.seconds))
    outcomes, contacts, looks = zip(*parts, strict=True)
    joined = functools.partial(map, np.concatenate)
    columns = {name: np.concatenate([one.pop(name) for one in looks]) for name in list(looks[0])}
    return Run(
        site,
        legs,
        LegOutcomes(*joined(zip(*outcomes, strict=True))),
        Contacts(*joined(zip(*contacts, strict=True))),
        columns,
    )


def batch_size(site: Site) -> int:
    """Large enough for NumPy to be quick, and small enough for its arrays to stay in the cache."""
    tracks = site.tracks
    present = (tracks.last - tracks.first).sum() / max(float(np.diff(site.blocks).sum()), tracks.watch.seconds / 4)
    return max(round(_PEOPLE_PER_BATCH / (_ROBOT_AS_PEOPLE + present)), 50)


def _drive_batch(job: _Job, batch: LegBatch) -> Driven:
    random = np.random.default_rng([*job.seed, int(batch.numbers[0])])
    legs = Batch(job.world, job.timetable, batch, random)
    driven = legs.drive(job.driver, keep_looks=job.keep_looks, free_space=job.free_space)
    order = np.argsort(driven.looks.get("leg", []), kind="stable")
    return driven._replace(looks={name: column[order] for name, column in driven.looks.items()})
