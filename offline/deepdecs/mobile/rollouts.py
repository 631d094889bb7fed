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

from deepdecs.mobile.sensor_models import SensorModel, sensor_kind
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.blind_corners import with_phantoms
from deepdecs_ros.mobile.contacts import closing_speeds, gaps
from deepdecs_ros.mobile.free_space import FreeSpace, Obstacles, Survey, Twists, detector_survey
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.lidar.survey import Surveyor
from deepdecs_ros.mobile.motion import VelocityState, commanded_speeds, motion_of, seconds_alone
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.scenes import Arcs, Poses
from deepdecs_ros.mobile.timetable import Present, Timetable
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, STOPPED_SPEED, World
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
    curvatures: Array
    first_speeds: Array
    last_speeds: Array


class Contacts(NamedTuple):
    """Each field is (contacts,)."""

    legs: Array
    people: Array
    times: Array
    impacts: Array  # the robot's speed towards them; 0 if it had none, or if they were within reach from the first
    places: Array  # the robot's
    avoidable: Array  # at fault, with someone who had been in the recording for long enough to stop for


#: A frame is cut into this many parts, within each of which the gap to a polygon changes steadily.
_SUBSTEPS = 8
_NOTICING_SECONDS = 0.2


def contacts_during(world: World, motion: FrameMotion, present: Present, timetable: Timetable) -> Contacts:
    """Those that begin, with the scene as the leg. Someone who is in contact is touched anew in every frame."""
    scenes, rows = present.scenes, present.rows
    apart = present.positions - motion.origins[scenes]
    following = timetable.positions[rows + (timetable.frames_left[rows] > 0)]
    change = following - motion.ends[scenes] - apart
    near = np.flatnonzero(np.abs(apart) < world.reach + np.abs(change))
    rows, apart, change, own = (
        rows[near],
        apart[near],
        change[near],
        FrameMotion(*(one[scenes[near]] for one in motion)),
    )

    turns = own.curvatures * np.abs(own.ends - own.origins)
    if world.footprint:
        moments = np.linspace(0, 1, _SUBSTEPS + 1)[:, None]
        between = gaps(world, apart + change * moments, own.directions * np.exp(1j * turns * moments))
        first, each = (between < 0).argmax(axis=0), np.arange(len(near))
        before, after = between[first - 1, each], between[first, each]
        is_within, meets = between[0] < 0, first > 0
        share = meets * (first - 1 + before / np.maximum(before - after, 1e-12)) / _SUBSTEPS
    else:  # the first root of |apart + change × share| = reach
        square, closing = np.abs(change) ** 2, -(apart * change.conj()).real
        excess = np.abs(apart) ** 2 - world.reach**2
        discriminant, is_within = closing**2 - square * excess, excess < 0
        share = ~is_within * (closing - np.sqrt(np.maximum(discriminant, 0))) / np.maximum(square, 1e-18)
        meets = ~is_within & (closing > 0) & (discriminant > 0)
    begins = meets & (share <= own.parts)

    speeds, headings = own.first_speeds + share * (own.last_speeds - own.first_speeds), own.directions
    headings = headings * np.exp(1j * turns * share)
    towards = closing_speeds(world, apart + change * share, headings, speeds * headings, own.curvatures)
    places = own.origins + share * (own.ends - own.origins)
    times, impacts = own.times + share * timetable.period, np.maximum(towards, 0) * begins
    was_there = (timetable.frames_before[rows] + share) * timetable.period >= world.stopping_seconds + _NOTICING_SECONDS
    fields = (scenes[near], timetable.people[rows], times, impacts, places, was_there & (impacts > AT_FAULT_SPEED))
    return Contacts(*(field[begins | is_within] for field in fields))


#: The robot stands and watches for this long before a leg is ready.
WATCHING_SECONDS = 2.0
#: Between walls, the standard deviation of the planner's turn rate at full speed, in rad/s.
_JITTER = 0.05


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
    velocity_state: VelocityState
    people: Tracked  # with a phantom at each blind corner, except for a baseline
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
    sightings: Array  # (2,): how many people all looks tracked together, and how many looks there were


class Batch:
    """Legs that go through their frames together. Those that have ended drop out of every array."""

    def __init__(
        self,
        world: World,
        timetable: Timetable,
        batch: LegBatch,
        random: np.random.Generator,
        sensor: type[SensorModel] | None = None,
    ) -> None:
        self._world, self._timetable, self._random, self._motion = world, timetable, random, motion_of(world)
        self._all, self._batch, count = batch, batch, len(batch.numbers)
        self._places = np.arange(count)  # of the legs under way, among all
        self._velocity_state, self._metres, self._waited = self._motion.at_rest(count), np.zeros(count), np.zeros(count)
        self._positions, self._directions, self._curvatures = batch.paths.at(self._metres)
        self._sensor = (sensor or sensor_kind(world.sensor))(world, timetable, batch.paths, random)
        self._tracker, self._shares = self._sensor.tracker(), np.zeros(count)
        self._surveyor, self._in_look = Surveyor(world), self._places  # each leg's place in the last look
        self._layer: FreeSpace | None = None
        self._survey = Survey([], Obstacles.joined([]))
        # Of all legs:
        self._seconds, self._covered, self._stops = np.zeros(count), np.zeros(count), np.zeros(count)
        self._contacts: list[Contacts] = []
        self._looks: list[dict[str, Array]] = []
        self._sightings = np.zeros(2)

    def drive(self, policy: RolloutPolicy, *, keep_looks: bool, free_space: bool = True) -> Driven:
        """The sensor is not read for `ungated`, nor for a baseline whose `needs_tracks` is false."""
        is_sensed = policy is not ungated and (free_space or getattr(policy, "needs_tracks", True))
        self._layer = FreeSpace(self._world, len(self._places)) if free_space and policy is not ungated else None
        world, frame = self._world, -math.ceil(WATCHING_SECONDS / self._world.frame_seconds - 1e-9)
        while len(self._places):
            present = self._timetable.present(self._batch.ready + frame)
            if is_sensed:
                self._sense(frame, present)
            if frame >= 0:
                self._arcs = self._commanded_arcs(is_gated=policy is not ungated)
                if frame % world.frames_per_look == 0:
                    self._look(policy, frame, present, keep_looks)
                self._move(frame, present)
            frame += 1
        contacts = Contacts(*map(np.concatenate, zip(*self._contacts, strict=True)))
        names = self._looks[0] if self._looks else ()
        looks = {name: np.concatenate([one[name] for one in self._looks]) for name in names}
        numbered = contacts._replace(legs=self._all.numbers[contacts.legs])
        return Driven(self._outcomes(contacts), numbered, looks, self._sightings)

    def _sense(self, frame: int, present: Present) -> None:
        world, robots = self._world, Poses(self._positions, self._directions)
        readings = self._sensor.read(robots, present)
        self._tracker.update(world.frame_seconds, robots, readings)
        if self._layer is None or frame < -1:  # a standing robot's earlier frames add nothing to its free space
            return
        if isinstance(readings, Scans):
            self._survey = self._surveyor.survey(world.frame_seconds, robots, readings)
        else:
            self._survey = detector_survey(world, robots, self._tracker.tracked().lingering)
        self._layer.update(frame * world.frame_seconds, robots, self._survey)

    def _commanded_arcs(self, *, is_gated: bool) -> Arcs:
        """Between walls a planner steers ahead by the latency, and jitters. The robot still keeps to its path."""
        world, batch, curvatures = self._world, self._batch, self._curvatures
        if world.walls and is_gated:
            curvatures = batch.paths.at(self._metres + self._velocity_state.speeds * world.latency)[2]
            curvatures = curvatures + self._random.normal(0, _JITTER, len(curvatures)) / batch.speeds
        speeds = commanded_speeds(world, batch.paths, batch.speeds, self._metres, self._velocity_state.speeds)
        return Arcs(self._positions, self._directions, curvatures, speeds, np.ones(len(speeds), dtype=complex))

    def _passed_shares(self) -> Array:
        """The lower of the policy's shares and the free-space layer's."""
        if self._layer is None:
            return self._shares
        speeds = (
            self._arcs.speeds * (self._shares > 0),
            self._velocity_state.speeds,
            self._velocity_state.orders[:, 0],
        )
        curvatures = (self._arcs.curvatures, self._curvatures, self._arcs.curvatures)
        limits = self._layer.limit(*(Twists(v + 0j, v * k) for v, k in zip(speeds, curvatures, strict=True)))
        shares = np.minimum(self._shares, limits.shares)
        if self._looks:
            self._looks[-1]["held_back"][self._in_look] += (self._shares - shares) / self._world.frames_per_look
        return np.asarray(shares)

    def _look(self, policy: RolloutPolicy, frame: int, present: Present, keep: bool) -> None:
        world, batch = self._world, self._batch
        people, times = self._tracker.tracked(), (batch.ready + frame) * world.frame_seconds
        judged = with_phantoms(world, people, self._survey.views, self._arcs)
        view = View(
            world,
            batch.numbers,
            times,
            self._arcs,
            self._velocity_state,
            judged,
            self._random,
            present,
            self._timetable,
        )
        self._shares, notes = policy(view)
        self._sightings += len(people.scenes), len(times)
        if keep:
            tracked = np.bincount(people.scenes, minlength=len(times)).astype(np.int16)
            robot = {
                "position": self._positions.astype(np.complex64),
                "speed": self._velocity_state.speeds.astype(np.float32),
            }
            choice: dict[str, Array] = {"share": self._shares.astype(np.float32), "people": tracked, **notes}
            self._looks.append({"leg": batch.numbers, "time": times, **robot, **choice})
            self._looks[-1]["held_back"], self._in_look = np.zeros(len(times), np.float32), np.arange(len(times))

    def _move(self, frame: int, present: Present) -> None:
        world, batch, period = self._world, self._batch, self._world.frame_seconds
        shares = self._passed_shares()
        velocity_state, step = self._motion.advance(self._velocity_state, shares * self._arcs.speeds)
        left = batch.paths.lengths - self._metres
        part = np.minimum(left / np.maximum(step, 1e-12), 1)  # of the frame, until the leg ends
        self._metres, self._waited = self._metres + step, self._waited + period * (shares == 0)
        positions, directions, curvatures = batch.paths.at(self._metres)

        times = (batch.ready + frame) * period
        motion = FrameMotion(
            times,
            part,
            self._positions,
            positions,
            self._directions,
            self._curvatures,
            self._velocity_state.speeds,
            velocity_state.speeds,
        )
        found = contacts_during(world, motion, present, self._timetable)
        self._contacts.append(found._replace(legs=self._places[found.legs]))
        self._stops[self._places] += (self._velocity_state.speeds > STOPPED_SPEED) & (
            velocity_state.speeds <= STOPPED_SPEED
        )
        self._velocity_state, self._positions, self._directions, self._curvatures = (
            velocity_state,
            positions,
            directions,
            curvatures,
        )

        ended = (step >= left - 1e-9) | (self._waited >= world.patience - 1e-9)
        if ended.any():
            self._seconds[self._places[ended]] = (frame + part[ended]) * period
            self._covered[self._places[ended]] = np.minimum(self._metres, batch.paths.lengths)[ended]
            self._go_on_with(~ended)

    def _go_on_with(self, kept: Array) -> None:
        self._batch, self._velocity_state = self._batch.only(kept), self._velocity_state.only(kept)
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
        alone, given_up = seconds_alone(self._world, self._all.paths, self._all.speeds), self._covered < lengths - 1e-6
        avoidable = np.bincount(contacts.legs[contacts.avoidable], minlength=count) > 0
        return LegOutcomes(
            ~np.isnan(time), impact, self._seconds, alone, self._covered, self._stops, given_up, time, place, avoidable
        )


def ungated(view: View) -> Choice:
    return Choice(np.ones(len(view.legs)))


#: A batch has as many legs as hold about this many people at a time, counting each robot as a few.
_PEOPLE_PER_BATCH, _ROBOT_AS_PEOPLE = 12_000, 2
_RETURNS_AS_PERSON = 18
_SENSOR_STREAM = 4
_ONE_CORE = Cores(workers=1)
_FEWEST_BATCHES_TO_SHARE, _FEWEST_COSTLY_LEGS_TO_SHARE = 4, 200


@dataclass(frozen=True, eq=False)
class Run:
    """What happened. `looks` are as in `Driven`, in order of leg and then time; empty unless they were kept."""

    site: Site
    legs: Legs
    outcomes: LegOutcomes
    contacts: Contacts
    looks: dict[str, Array]
    people_tracked: float  # at a look, on average

    def block_sums(self) -> BlockSums:
        return self.outcomes.block_sums(self.legs.blocks)


class _Job(NamedTuple):
    world: World
    timetable: Timetable
    policy: RolloutPolicy
    keep_looks: bool
    free_space: bool
    seed: list[int]


def drive(
    site: Site,
    legs: Legs,
    policy: RolloutPolicy,
    *,
    keep_looks: bool = False,
    free_space: bool = True,
    cores: Cores = _ONE_CORE,
    advance: Callable[[int], None] = lambda _: None,
) -> Run:
    """Each batch has a seed of its own, so the workers do not change the result. A baseline has no `free_space`."""
    world, size = site.world, batch_size(site)
    batch = LegBatch(np.arange(legs.count, dtype=np.int32), legs.ready, legs.paths(world), legs.speeds(world))
    is_costly = sees_walls(world) and legs.count >= _FEWEST_COSTLY_LEGS_TO_SHARE
    if is_costly:  # equal batches, for two workers at a time
        size = math.ceil(legs.count / (2 * math.ceil(legs.count / size / 2)))
    batches = [batch.only(slice(first, first + size)) for first in range(0, legs.count, size)]
    job, parts = _Job(world, site.timetable, policy, keep_looks, free_space, [*site.seed, _SENSOR_STREAM]), []
    is_small = len(batches) < _FEWEST_BATCHES_TO_SHARE and not (is_costly and policy is not ungated)
    with cores.processes(job, is_small=is_small) as pool:
        for part in pool.map(_drive_batch, batches):
            parts.append(part)
            advance(len(part.outcomes.seconds))
    outcomes, contacts, looks, sightings = zip(*parts, strict=True)
    joined = functools.partial(map, np.concatenate)
    columns = {name: np.concatenate([one.pop(name) for one in looks]) for name in list(looks[0])}
    return Run(
        site,
        legs,
        LegOutcomes(*joined(zip(*outcomes, strict=True))),
        Contacts(*joined(zip(*contacts, strict=True))),
        columns,
        float(np.divide(*np.sum(sightings, axis=0))),
    )


def sees_walls(world: World) -> bool:
    """Then nearly every beam of a lidar returns, and a leg takes some thirty times as long to work out."""
    return bool(world.walls and world.sensor.scan)


def batch_size(site: Site) -> int:
    """Large enough for NumPy to be quick, and small enough for its arrays to stay in the cache."""
    tracks = site.tracks
    present = (tracks.last - tracks.first).sum() / max(float(np.diff(site.blocks).sum()), tracks.watch.seconds / 4)
    sensor = site.world.sensor
    returns = (sensor.scan or 0) * sensor.field_of_view * sees_walls(site.world)
    return max(round(_PEOPLE_PER_BATCH / (_ROBOT_AS_PEOPLE + present + returns / _RETURNS_AS_PERSON)), 50)


def _drive_batch(job: _Job, batch: LegBatch) -> Driven:
    random = np.random.default_rng([*job.seed, int(batch.numbers[0])])
    legs = Batch(job.world, job.timetable, batch, random)
    driven = legs.drive(job.policy, keep_looks=job.keep_looks, free_space=job.free_space)
    order = np.argsort(driven.looks.get("leg", []), kind="stable")
    return driven._replace(looks={name: column[order] for name, column in driven.looks.items()})
