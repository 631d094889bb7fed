"""What a study's sensor makes of recorded people: a people detector, or a 2D lidar at shin height.

Walls hide people from both, and the lidar sees them.
"""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from deepdecs.compiled import arithmetic_kernel
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.free_space import LEG_MARGIN
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.lidar.tracker import ScanTracker
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.scenes import Points, Poses, renumbered
from deepdecs_ros.mobile.timetable import Present, Timetable
from deepdecs_ros.mobile.tracker import DetectionTracker, Tracker
from deepdecs_ros.mobile.tracks import spread
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import Sensor, World


class SensorModel:
    """Made anew for each batch of legs, which are its scenes. `paths` are what their robots drive."""

    def __init__(self, world: World, timetable: Timetable, paths: Paths, random: np.random.Generator) -> None:
        self.world, self.timetable, self.random = world, timetable, random

    def tracker(self) -> Tracker:
        """A new one, of the kind that the features node runs on such readings."""
        raise NotImplementedError

    def read(self, robots: Poses, present: Present) -> Any:
        """The next frame of every scene, as its tracker takes it."""
        raise NotImplementedError

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""


#: Someone hides whoever has their centre behind a disc of this radius.
BODY_RADIUS = 0.2
#: More than the angles that one scene's bearings and shadows span.
_SCENE_ANGLE = 4 * math.pi


class SectorSensor(SensorModel):
    def __init__(self, world: World, timetable: Timetable, paths: Paths, random: np.random.Generator) -> None:
        super().__init__(world, timetable, paths, random)
        self._is_missed = spells_of_misses(world, len(timetable.frames), random)

    def tracker(self) -> Tracker:
        return DetectionTracker(self.world, min_range=0)

    def read(self, robots: Poses, present: Present) -> Points:
        sensor = self.world.sensor
        offsets = (present.positions - robots.positions[present.scenes]) * robots.headings.conj()[present.scenes]
        ranges = np.abs(offsets)
        near = np.flatnonzero(ranges <= sensor.range)
        bearings = np.angle(offsets[near])
        is_seen = (np.abs(bearings) <= math.radians(sensor.field_of_view / 2)) & ~self._is_missed[present.rows[near]]
        if sensor.occlusion:
            is_seen &= ~_hidden(present.scenes[near], ranges[near], bearings)
        seen = near[is_seen]
        if self.world.walls:
            eyes = robots.positions[present.scenes[seen]]
            seen = seen[~is_behind_wall(self.world.walls, eyes, present.positions[seen])]
        errors = sensor.noise * self.random.normal(size=2 * len(seen)).view(complex) if sensor.noise else 0
        return Points(present.scenes[seen], present.positions[seen] + errors)


def is_behind_wall(walls: Walls, eyes: Array, points: Array) -> Array:
    """Whether a wall crosses the line from each of `eyes` (n,) to its point."""
    return _crosses(walls.segments, eyes, points)


@arithmetic_kernel
def _crosses(segments: Array, eyes: Array, points: Array) -> Array:
    found = np.zeros(len(eyes), dtype=np.bool_)
    for line in range(len(eyes)):
        back = (points[line] - eyes[line]).conjugate()
        length = back.real**2 + back.imag**2
        for wall in range(len(segments)):
            start, end = (segments[wall, 0] - eyes[line]) * back, (segments[wall, 1] - eyes[line]) * back
            if (start.imag > 0) != (end.imag > 0) and 0 < (start.conjugate() * end).imag / (end - start).imag < length:
                found[line] = True
                break
    return found


def spells_of_misses(world: World, frames: int, random: np.random.Generator) -> Array:
    """(frames,): a Markov chain of hits and misses. A timetable lists each person in turn, so one serves all."""
    share, seconds = world.sensor.dropouts, world.sensor.dropout_time
    if not (share and seconds):
        return random.random(frames) < share
    finding = min(world.frame_seconds / seconds, 1.0, (1 - share) / share)
    losing = finding * share / (1 - share)
    pairs = math.ceil(1.5 * frames / (1 / finding + 1 / losing)) + 100
    lengths = np.column_stack([random.geometric(losing, pairs), random.geometric(finding, pairs)])
    return np.resize(np.repeat(np.tile([False, True], pairs), np.minimum(lengths.ravel(), frames)), frames)


def _hidden(scenes: Array, ranges: Array, bearings: Array) -> Array:
    """Whether each person is in the shadow of a nearer one. In order of bearing, a shadow covers a run of people."""
    keys = scenes * _SCENE_ANGLE + bearings
    order = np.argsort(keys)
    half_widths = np.arcsin(BODY_RADIUS / np.maximum(ranges, BODY_RADIUS))
    # A shadow that crosses the seam behind the robot is cast a second time, from the other side.
    crossing = np.flatnonzero(np.abs(bearings) + half_widths > math.pi)
    casters = np.concatenate([order, crossing])
    centres = np.concatenate([keys[order], keys[crossing] - np.copysign(math.tau, bearings[crossing])])
    edges = (np.searchsorted(keys[order], centres + side * half_widths[casters]) for side in (-1, 1))
    shadows, places = spread(*edges)
    shaded = order[places]
    hidden = np.zeros(len(keys), dtype=bool)
    hidden[shaded[ranges[shaded] > ranges[casters[shadows]]]] = True
    return hidden


#: The least and the most, in metres: a shin's radius, and how far it is to the side of the body's centre.
_SHIN_RADII, _HALF_STANCES = (0.045, 0.075), (0.07, 0.13)
#: A step is this many metres long, and this many more for each m/s. A shin swings by that share of it, either way.
_SHORTEST_STEP, _STEP_PER_SPEED, _SWING = 0.3, 0.3, 0.42
#: In m/s. Below the first, a recording's jitter is not taken for walking. From the second on, the stride is full.
_STANDING_SPEED, _WALKING_SPEED = 0.15, 0.5
#: The free-space layer takes a table leg for a shin, and the study's robot cannot steer round one that is nearer.
_LEAST_CLEARANCE, _CHECKED_EVERY = LEG_MARGIN + 0.08, 0.25
#: Beside each path stand so many things, with these radii and these many metres between them and the robot's body.
_FURNITURE = ((3, (0.02, 0.07), (_LEAST_CLEARANCE, 2.0)), (1, (0.15, 0.3), (2.0, 5.0)))
_ERRORS_DRAWN = 8  # scans' worth, for each frame


class Discs(NamedTuple):
    """Each field is (discs,)."""

    scenes: Array
    centres: Array
    radii: Array


class Gaits(NamedTuple):
    """Each field is (rows,) of a timetable."""

    offsets: Array  # from the body's centre to one shin. The other is opposite
    radii: Array


_gaits: "weakref.WeakKeyDictionary[Timetable, Gaits]" = weakref.WeakKeyDictionary()


class LidarSensor(SensorModel):
    def __init__(self, world: World, timetable: Timetable, paths: Paths, random: np.random.Generator) -> None:
        super().__init__(world, timetable, paths, random)
        self._furniture = furnish(world, paths, random)
        self._is_missed = spells_of_misses(world, len(timetable.frames), random) if world.sensor.dropouts else None

    def tracker(self) -> Tracker:
        return ScanTracker(self.world, has_exact_odometry=True)

    def read(self, robots: Poses, present: Present) -> Scans:
        shown = np.abs(present.positions - robots.positions[present.scenes]) < self.world.sensor.range + 1
        if self._is_missed is not None:
            shown &= ~self._is_missed[present.rows]
        parts = (self._discs(Present(*(field[shown] for field in present))), self._furniture)
        return cast(self.world, robots, Discs(*map(np.concatenate, zip(*parts, strict=True))), self.random)

    def keep(self, scenes: Array) -> None:
        stays, renamed = renumbered(self._furniture.scenes, scenes)
        self._furniture = Discs(renamed, self._furniture.centres[stays], self._furniture.radii[stays])

    def _discs(self, present: Present) -> Discs:
        return shins_of(self.timetable, present)


class ObjectLidar(LidarSensor):
    """For tracks that are not people, but solid discs along the outlines of moving objects."""

    def _discs(self, present: Present) -> Discs:
        return Discs(present.scenes, present.positions, np.full(len(present.scenes), solid_radius(self.world)))


def solid_radius(world: World) -> float:
    return max(world.agent_radius, BODY_RADIUS)


def cast(world: World, robots: Poses, discs: Discs, random: np.random.Generator) -> Scans:
    """What each robot's lidar sees. Several lidars count as one, midway between their mounts."""
    sensor = world.sensor
    assert sensor.scan, "the world's sensor is a lidar"
    beams = max(round(sensor.field_of_view * sensor.scan), 2)
    step = math.radians(sensor.field_of_view) / beams
    first_angles = np.angle(robots.headings) - step * (beams - 1) / 2
    ranges = np.full((len(first_angles), beams), np.inf, dtype=np.float32)
    mount = np.mean([complex(x, y) for x, y, _ in sensor.mounts] or 0j)
    scans = Scans(ranges, robots.positions + mount * robots.headings, first_angles, step, sensor.range)
    if world.walls:
        # Drawing afresh for each beam would take longer than casting it.
        errors = sensor.noise * random.standard_normal(_ERRORS_DRAWN * beams, dtype=np.float32)
        starts = random.integers(len(errors) - beams, size=len(ranges))
        _cast_walls(world.walls.segments, scans.origins, first_angles, step, sensor.range, errors, starts, ranges)

    distances, centre_beams = scans.polar(discs.scenes, discs.centres)
    # Recorded people walk through the robot. A disc that holds the lidar is not seen.
    half_widths = np.arcsin(discs.radii / np.maximum(distances, discs.radii)) / step * (distances > discs.radii)
    first, end = np.ceil(centre_beams - half_widths), np.ceil(centre_beams + half_widths)
    if not scans.is_all_round:
        first, end = np.maximum(first, 0), np.minimum(end, beams)
    owners, hit_beams = spread(first.astype(np.int64), end.astype(np.int64))

    off_centre = ((hit_beams - centre_beams[owners]) * step).astype(np.float32)
    distances, radii = distances.astype(np.float32)[owners], discs.radii.astype(np.float32)[owners]
    hits = distances * np.cos(off_centre) - np.sqrt(np.maximum(radii**2 - (distances * np.sin(off_centre)) ** 2, 0))
    if sensor.noise:
        hits += sensor.noise * random.standard_normal(len(hits), dtype=np.float32)
    hits[hits > sensor.range] = np.inf
    near = np.flatnonzero(hits < world.radius + abs(mount))
    local = mount + hits[near] * np.exp(1j * step * (hit_beams[near] - (beams - 1) / 2))
    hits[near[world.shape.clearance(local) < 0]] = 0  # the features node takes these for the robot's own body
    if scans.is_all_round:
        hit_beams %= beams
    np.minimum.at(ranges.ravel(), (discs.scenes * beams)[owners] + hit_beams, hits)
    return scans


@arithmetic_kernel
def _cast_walls(
    segments: Array,
    origins: Array,
    first_angles: Array,
    step: float,
    reach: float,
    errors: Array,
    starts: Array,
    ranges: Array,
) -> None:
    """Fill `ranges` (scenes, beams). Each wall is tested only against the beams that it spans."""
    beams = ranges.shape[1]
    cosines, sines = (
        np.cos(step * np.arange(beams)).astype(np.float32),
        np.sin(step * np.arange(beams)).astype(np.float32),
    )
    nearness = np.zeros(beams, dtype=np.float32)  # 1 / range, which is linear in the beam's direction
    for scene in range(len(origins)):
        nearness[:] = 0
        back = complex(math.cos(first_angles[scene]), -math.sin(first_angles[scene]))
        for wall in range(len(segments)):
            start, end = segments[wall, 0] - origins[scene], segments[wall, 1] - origins[scene]
            if min(start.real, end.real) > reach or max(start.real, end.real) < -reach:
                continue
            if min(start.imag, end.imag) > reach or max(start.imag, end.imag) < -reach:
                continue
            area = (start.conjugate() * end).imag
            if abs(area) < 1e-9:
                continue
            start, end = (start * back, end * back) if area > 0 else (end * back, start * back)
            x, y = np.float32((end - start).imag / abs(area)), np.float32((start - end).real / abs(area))
            low, high = math.atan2(start.imag, start.real), math.atan2(end.imag, end.real)
            high += 2 * math.pi * (high < low)
            for turn in (0.0, 2 * math.pi):
                first = max(math.ceil((low + turn) / step - 1e-9), 0)
                for beam in range(first, min(math.floor((high + turn) / step + 1e-9) + 1, beams)):
                    nearness[np.uint32(beam)] = max(
                        nearness[np.uint32(beam)], x * cosines[np.uint32(beam)] + y * sines[np.uint32(beam)]
                    )
        for beam in range(beams):
            if nearness[beam] * reach >= 1:
                ranges[scene, beam] = 1 / nearness[beam] + errors[starts[scene] + beam]


def shins_of(timetable: Timetable, present: Present) -> Discs:
    if timetable not in _gaits:
        _gaits[timetable] = gaits_of(timetable)
    offsets, radii = (field[present.rows] for field in _gaits[timetable])
    centres = np.concatenate([present.positions + offsets, present.positions - offsets])
    return Discs(np.tile(present.scenes, 2), centres, np.tile(radii, 2))


def gaits_of(timetable: Timetable) -> Gaits:
    """The shins swing once each way in two steps, which get longer with speed. Who stands keeps the way they face."""
    rows, people = np.arange(len(timetable.people)), timetable.people
    velocities = timetable.velocities(rows)
    speeds = np.abs(velocities)
    steps = _SHORTEST_STEP + _STEP_PER_SPEED * np.minimum(speeds, 2.0)
    # A person's build is theirs, whichever leg meets them.
    builds = np.random.default_rng(0).random((people.max(initial=0) + 1, 4))[people].T
    phases = math.tau * builds[0] + math.pi * np.cumsum(speeds * timetable.period / steps)
    striding = np.clip((speeds - _STANDING_SPEED) / (_WALKING_SPEED - _STANDING_SPEED), 0, 1)

    headings = np.where(striding > 0, np.angle(velocities), math.tau * builds[1])
    last_walked = np.maximum.accumulate(rows * ((striding > 0) | (timetable.frames_before == 0)))
    forwards, sideways = _SWING * steps * striding * np.sin(phases), np.interp(builds[2], (0, 1), _HALF_STANCES)
    offsets = (forwards + 1j * sideways) * np.exp(1j * headings[last_walked])
    return Gaits(offsets, np.interp(builds[3], (0, 1), _SHIN_RADII))


def furnish(world: World, paths: Paths, random: np.random.Generator) -> Discs:
    """Table legs and a pillar for each path, never in its way. A site's walls include its own."""
    if world.walls:
        return Discs(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=complex), np.zeros(0))
    kinds = np.repeat(np.arange(len(_FURNITURE)), [count for count, _, _ in _FURNITURE])
    scenes, kinds = np.repeat(np.arange(len(paths.lengths)), len(kinds)), np.tile(kinds, len(paths.lengths))
    radii, gaps = (random.uniform(*np.array([kind[column] for kind in _FURNITURE])[kinds].T) for column in (1, 2))
    own = paths.only(scenes)
    places, directions, _ = own.at(random.uniform(0, own.lengths + 1))
    centres = places + directions * 1j * random.choice([-1, 1], len(scenes)) * (world.radius + gaps + radii)

    is_clear = np.ones(len(scenes), dtype=bool)
    ahead = world.reach + world.stopping_distance + world.speed * world.horizon
    for share in np.linspace(0, 1, math.ceil(own.lengths.max(initial=0) / _CHECKED_EVERY) + 1):
        places, directions, curvatures = own.at(share * own.lengths)
        along, aside = _along_and_aside((centres - places) * directions.conj(), curvatures)
        is_clear &= (aside - radii >= world.radius + _LEAST_CLEARANCE) | (along < -world.reach) | (along > ahead)
    return Discs(scenes[is_clear], centres[is_clear], radii[is_clear])


def _along_and_aside(offsets: Array, curvatures: Array) -> tuple[Array, Array]:
    """Metres along an arc that leaves the origin along x, for up to half a turn, and metres off it."""
    if not curvatures.any():
        return offsets.real, np.abs(offsets.imag)
    curvatures = np.where(np.abs(curvatures) < 1e-6, 1e-6, curvatures)
    from_centre = 1 + 1j * curvatures * offsets  # in radii, turned so that the arc begins at 1
    return np.angle(from_centre) / curvatures, np.abs((np.abs(from_centre) - 1) / curvatures)


def sensor_kind(sensor: Sensor) -> type[SensorModel]:
    return LidarSensor if sensor.scan else SectorSensor
