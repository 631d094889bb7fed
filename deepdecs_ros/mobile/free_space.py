"""The free-space layer: the highest share of a command at which the footprint can still brake inside seen free space.

The footprint is swept along the commanded arc as far as braking needs. Two things limit the speed there:

- **obstacles**, each a point with a margin. Motion that does not bring the robot nearer to one always passes;
- **space that no sensor sees now**. A part of the outline may move into it at `_MEMORY / age` if it was seen to be free
  `age` seconds ago, and otherwise at `blind_speed`, for at most `BLIND_DISTANCE`.

The gate runs this on one robot, and a study on many scenes at once. Points are complex numbers, in metres.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, clamp, indices
from deepdecs_ros.mobile.paths import along_arc
from deepdecs_ros.mobile.scenes import Points, Poses, renumbered
from deepdecs_ros.mobile.world import World

#: Metres kept from a wall, and from the surface of a shin: a body's radius, less the shin's, and 3 cm.
WALL_MARGIN, LEG_MARGIN = 0.05, 0.17
_BODY_RADIUS, _BODY_MARGIN = 0.2, 0.03
#: The speed in m/s into space that was never seen, and the metres after which that ends.
BLIND_SPEED, BLIND_DISTANCE = 0.05, 0.3
#: Free space is remembered for this many seconds, and entered at this many metres over its age.
_MEMORY_SECONDS, _MEMORY = 5.0, 0.3
#: Metres between two poses of a sweep at top speed.
_STEP = 0.06
#: In m/s. A lower limit is a stop, and it takes the second to start again, so that noise does not make the robot inch.
_LEAST_SPEED, _RESTART_SPEED = 0.02, 0.15
#: Closing in by less than this for each metre driven is sliding past, which may use half of the margin.
_SLIDING = 0.1
#: A beam that ends within this many metres of a remembered obstacle has looked at its place.
_SAME_PLACE = 0.15
_MAX_REMEMBERED = 2000
#: A detector sees people's centres, and nobody right beside the robot. So it must see this many metres further on.
_DETECTOR_LEAD = 1.0
#: The oldest that a frame may be, in seconds, for its obstacles to reach as far as braking does.
_MAX_AGE = 0.5


class Hazard(IntEnum):
    """What limits the speed."""

    NONE = 0
    STATIC_OBSTACLE = 1
    PERSON = 2
    MOVING_OBJECT = 3
    UNKNOWN_SPACE = 4
    BLIND_CORNER = 5

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


class Twists(NamedTuple):
    """Each field is (scenes,), in the robot's own frame."""

    velocities: Array
    turn_rates: Array


class Obstacles(NamedTuple):
    """Each field is (points,). Positions are in the fixed frame."""

    scenes: Array
    positions: Array
    margins: Array
    hazards: Array

    @classmethod
    def joined(cls, parts: list["Obstacles"]) -> "Obstacles":
        return cls(*map(np.concatenate, zip(_NO_OBSTACLES, *parts, strict=True)))

    def only(self, kept: Array) -> "Obstacles":
        return Obstacles(*(field[kept] for field in self))


_NO_OBSTACLES = Obstacles(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=complex), np.zeros(0), np.zeros(0, np.int8))


class View(NamedTuple):
    """What one sensor has seen to be free: a fan of beams for each scene, in the fixed frame."""

    #: (rows, beams) metres. It is infinite where nothing came back, and negative where the beam is invalid, and the
    #: distance was inferred from its neighbours.
    free: Array
    rows: Array  # (scenes,) so that scenes can end without a copy of `free`
    origins: Array  # (scenes,)
    first_angles: Array  # (scenes,) the middle of beam 0
    step: float  # radians
    range_min: float
    range_max: float
    lead: float = 0.0  # metres beyond the outline that must be in view

    @property
    def is_all_round(self) -> bool:
        return bool((self.free.shape[1] + 1.5) * self.step >= math.tau)

    def only(self, kept: Array) -> "View":
        return self._replace(rows=self.rows[kept], origins=self.origins[kept], first_angles=self.first_angles[kept])

    def look_up(self, scenes: Array, points: Array) -> tuple[Array, Array]:
        """Each point's distance from the sensor, and what `free` says of its direction."""
        offsets, count = points - self.origins[scenes], self.free.shape[1]
        angles = np.arctan2(offsets.imag, offsets.real) - self.first_angles[scenes] + self.step / 2
        beams = ((angles - math.tau * np.floor(angles / math.tau)) / self.step).astype(np.int64)
        free = self.free[self.rows[scenes], np.minimum(beams, count - 1)]
        return np.abs(offsets), free if self.is_all_round else np.where(beams < count, free, 0)


class Survey(NamedTuple):
    """What a frame's sensors show."""

    views: list[View]
    obstacles: Obstacles


class Limits(NamedTuple):
    """Each field is (scenes,)."""

    shares: Array  # of the command, from 0 to 1
    hazards: Array
    places: Array  # of each hazard, in the fixed frame


def obstacle_range(world: World) -> float:
    """Metres from the robot's origin beyond which an obstacle cannot limit it before the next frame."""
    travel = world.stopping_distance + world.speed * (world.frame_seconds + _MAX_AGE)
    return world.shape.circumscribed_radius + travel + _standoff(world) + max(world.agent_radius, LEG_MARGIN)


def detector_survey(world: World, robots: Poses, people: Points) -> Survey:
    """For a robot that has only a people detector: its field of view is free, but for the people in it."""
    sensor, count = world.sensor, len(robots.positions)
    rows, width = np.zeros(count, dtype=np.int64), math.radians(sensor.field_of_view)
    beams = max(round(sensor.field_of_view), 2)
    first_angles = np.angle(robots.headings) - width * (1 - 1 / beams) / 2
    free = np.full((1, beams), np.inf, dtype=np.float32)
    view = View(free, rows, robots.positions, first_angles, width / beams, 0.0, math.inf, _DETECTOR_LEAD)
    near = indices(np.abs(people.positions - robots.positions[people.scenes]) < obstacle_range(world))
    each = np.ones(len(near), dtype=np.int8)
    margins, hazards = each * (world.agent_radius + _BODY_MARGIN), each * np.int8(Hazard.PERSON)
    return Survey([view], Obstacles(people.scenes[near], people.positions[near], margins, hazards))


def _standoff(world: World) -> float:
    """How much sooner to stop for what may be a person, where the study counts a contact further out than a body."""
    return max(world.agent_radius - _BODY_RADIUS, 0.0)


class _Sweep(NamedTuple):
    """The commanded arcs. `metres` and `speeds` count a turn on the spot by the robot's furthest corner."""

    scenes: Array  # those that are swept, by which the other fields go
    origins: Array  # (scenes,) where the command takes effect
    headings: Array
    twists: Twists
    speeds: Array  # (scenes,)
    metres: Array  # (scenes, steps + 1) from 0
    places: Array  # (scenes, steps + 1) in the frame of the start
    turns: Array


class FreeSpace:
    """Call `update` for each frame, and `limit` for each command."""

    def __init__(self, world: World, scenes: int = 1, *, blind_speed: float = BLIND_SPEED) -> None:
        self.blind_speed, self.obstacles = blind_speed, _NO_OBSTACLES
        self._world, self._shape, self._range = world, world.shape, obstacle_range(world)
        self._deceleration = world.deceleration or math.inf
        self._steps = max(math.ceil(self._braking_distance(world.speed) / _STEP), 4)
        self._step_shares = np.arange(self._steps + 1) / self._steps
        self._history: list[tuple[float, list[View]]] = []  # the oldest first
        self._robots = Poses(np.zeros(scenes, dtype=complex), np.ones(scenes, dtype=complex))
        self._blind_metres, self._is_blind = np.zeros(scenes), np.zeros(scenes, dtype=bool)

    def update(self, time: float, robots: Poses, survey: Survey) -> None:
        """Take a frame, in which the robots stood at `robots`. `time` is in seconds."""
        moved = np.abs(robots.positions - self._robots.positions) * bool(self._history)
        # Driving in seen space earns back what a blind crawl has used. Time does not.
        self._blind_metres = clamp(self._blind_metres + np.where(self._is_blind, moved, -moved), 0, BLIND_DISTANCE)
        self._robots = robots
        self._remember(time, survey.views)
        if self._world.sensor.scan and len(self.obstacles.scenes):
            self.obstacles = Obstacles.joined([survey.obstacles, self._hidden_obstacles(survey.views)])
        else:
            self.obstacles = survey.obstacles

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""
        self._history = [(time, [view.only(scenes) for view in views]) for time, views in self._history]
        self._robots = Poses(*(field[scenes] for field in self._robots))
        self._blind_metres, self._is_blind = self._blind_metres[scenes], self._is_blind[scenes]
        stays, renamed = renumbered(self.obstacles.scenes, scenes)
        self.obstacles = self.obstacles.only(stays)._replace(scenes=renamed)

    def limit(self, commands: Twists, measured: Twists, last_sent: Twists, *, age: float = 0.0) -> Limits:
        """`measured` is the odometry's velocity at the last frame, which is `age` seconds old."""
        count = len(commands.velocities)
        limits = Limits(np.ones(count), np.zeros(count, dtype=np.int8), np.zeros(count, dtype=complex))
        self._is_blind = np.zeros(count, dtype=bool)
        has_work = (commands.velocities != 0) | (commands.turn_rates != 0)
        may_be_unseen = has_work
        if not self._world.sensor.scan:
            may_be_unseen = has_work & ~self._stays_in_view(commands)
            has_work = has_work & (may_be_unseen | (np.bincount(self.obstacles.scenes, minlength=count) > 0))
        if not len(swept := indices(has_work)):
            return limits
        sweep = self._sweep(swept, commands, measured, last_sent, age)
        if may_be_unseen.any():
            self._limit_by_unseen_space(sweep, may_be_unseen[sweep.scenes], limits)
        if len(self.obstacles.scenes):
            self._limit_by_obstacles(sweep, has_work, limits)
        if limits.shares.min() == 1:
            return limits
        is_at_rest = (last_sent.velocities == 0) & (last_sent.turn_rates == 0)
        least = np.where(is_at_rest & (limits.hazards != Hazard.UNKNOWN_SPACE), _RESTART_SPEED, _LEAST_SPEED)
        limits.shares[(limits.shares < 1) & (limits.shares * self._speeds(commands) < least)] = 0
        return limits

    def _remember(self, time: float, views: list[View]) -> None:
        """Older frames are kept more sparsely: each gap is at most half of the age."""
        kept = [(time, views)]
        recent = [frame for frame in self._history if 0 < time - frame[0] <= _MEMORY_SECONDS]
        for index in reversed(range(len(recent))):
            if index == 0 or kept[-1][0] - recent[index - 1][0] > (time - kept[-1][0]) / 2:
                kept.append(recent[index])
        self._history = kept[::-1]

    def _hidden_obstacles(self, views: list[View]) -> Obstacles:
        """An obstacle stays until a beam has reached its place, or the robot has left it behind."""
        held = self.obstacles
        for view in views:
            distances, free = view.look_up(held.scenes, held.positions)
            # Many drivers report something that is too near as no return.
            is_too_near = (distances < view.range_min + WALL_MARGIN) & (free == np.inf)
            held = held.only(indices((free < distances - _SAME_PLACE) | (free <= 0) | is_too_near))
        is_near = np.abs(held.positions - self._robots.positions[held.scenes]) < self._range
        return held.only(indices(is_near)[: _MAX_REMEMBERED * len(self._is_blind)])

    def _braking_distance(self, speeds: Array | float) -> Array | float:
        """A command holds until the next frame at the latest."""
        return speeds * (self._world.frame_seconds + speeds / (2 * self._deceleration)) + _standoff(self._world)

    def _speed_to_stop_within(self, metres: Array) -> Array:
        period, metres = self._world.frame_seconds, np.maximum(metres, 0)
        return np.asarray(2 * metres / (period + np.sqrt(period**2 + 2 * metres / self._deceleration)))

    def _speeds(self, twists: Twists) -> Array:
        turning = np.abs(twists.turn_rates) * self._shape.circumscribed_radius
        return np.asarray(np.maximum(np.maximum(np.abs(twists.velocities), turning), 1e-9))

    def _stays_in_view(self, commands: Twists) -> Array:
        """A quick test. A detector that sees half of the circle covers all that lies straight ahead."""
        sensor = self._world.sensor
        is_straight = (commands.turn_rates == 0) & (commands.velocities.imag == 0) & (commands.velocities.real > 0)
        return np.asarray((sensor.field_of_view >= 360) | (is_straight & (sensor.field_of_view >= 180)))

    def _sweep(self, scenes: Array, commands: Twists, measured: Twists, last_sent: Twists, age: float) -> _Sweep:
        positions, headings = self._robots
        if len(scenes) < len(positions):
            commands, measured, last_sent = (Twists(v[scenes], w[scenes]) for v, w in (commands, measured, last_sent))
            positions, headings = positions[scenes], headings[scenes]
        radius, delay = self._shape.circumscribed_radius, age + self._world.latency
        # Until the command takes effect, the wheels go on towards the last one as fast as they can.
        change, turn_change = (sent - now for sent, now in zip(last_sent, measured, strict=True))
        most = self._deceleration * delay if delay else 0.0
        reached = np.minimum(most / np.maximum(np.maximum(np.abs(change), np.abs(turn_change) * radius), 1e-9), 1) / 2
        chords, turns = along_arc(np.full(len(change), delay), measured.turn_rates + reached * turn_change)
        origins = positions + headings * (measured.velocities + reached * change) * chords

        speeds = self._speeds(commands)
        metres = np.multiply.outer(self._braking_distance(speeds), self._step_shares)
        chords, ahead = along_arc(metres / speeds[:, None], commands.turn_rates[:, None])
        places = commands.velocities[:, None] * chords
        return _Sweep(scenes, origins, headings * turns, commands, speeds, metres, places, ahead)

    def _limit_by_obstacles(self, sweep: _Sweep, is_swept: Array, limits: Limits) -> None:
        stays, scenes = renumbered(self.obstacles.scenes, is_swept)
        _, positions, margins, hazards = self.obstacles if len(scenes) == len(stays) else self.obstacles.only(stays)
        points = (positions - sweep.origins[scenes]) * sweep.headings.conj()[scenes]
        near = indices(self._could_meet(sweep, scenes, points, margins))
        if not len(near):
            return
        scenes, points, margins = scenes[near], points[near], margins[near]
        clearances = self._shape.clearance((points[:, None] - sweep.places[scenes]) * sweep.turns.conj()[scenes])

        # What is within its margin already may stay as near. A wall goes on ahead, so all its points count as one.
        now, is_wall, metres = clearances[:, 0], margins <= WALL_MARGIN, sweep.metres[scenes]
        nearest_wall = np.full(len(sweep.speeds), np.inf)
        np.minimum.at(nearest_wall, scenes[is_wall], now[is_wall])
        sliding = np.where(is_wall, nearest_wall[scenes], now)[:, None] - _SLIDING * metres
        least = np.minimum(np.maximum(sliding, np.minimum(margins / 2, now)[:, None]), margins[:, None])
        spare = clearances - least + 1e-6
        hit = indices(spare.min(axis=1) < 0)
        step = (spare[hit] < 0).argmax(axis=1)
        before, after = spare[hit, step - 1], spare[hit, step]
        free = (step - 1 + before / (before - after)) * metres[hit, 1] - _standoff(self._world) * ~is_wall[hit]
        shares = self._speed_to_stop_within(free) / sweep.speeds[scenes[hit]]
        _lower(limits, sweep.scenes[scenes[hit]], shares, hazards[near[hit]], positions[near[hit]])

    def _could_meet(self, sweep: _Sweep, scenes: Array, points: Array, margins: Array) -> Array:
        """A quick test. Under a twist (v, ω), each point p keeps its value of Im(v̄p) − ω|p|²/2, which is its lane."""
        (velocities, turn_rates), outline = sweep.twists, self._shape.outline.points
        lanes = (velocities.conj()[:, None] * outline).imag - turn_rates[:, None] * np.abs(outline) ** 2 / 2
        velocities, turn_rates, distances = velocities[scenes], turn_rates[scenes], np.abs(points)
        lane = (velocities.conj() * points).imag - turn_rates * distances**2 / 2
        slack = (margins + 0.01) * (np.abs(velocities + 1j * turn_rates * points) + np.abs(turn_rates) * margins)
        reach = self._shape.circumscribed_radius + np.abs(sweep.places).max(axis=1)
        is_in_lane = (lane + slack >= lanes.min(axis=1)[scenes]) & (lane - slack <= lanes.max(axis=1)[scenes])
        return np.asarray(is_in_lane & (distances < reach[scenes] + margins))

    def _limit_by_unseen_space(self, sweep: _Sweep, is_checked: Array, limits: Limits) -> None:
        """Only the parts of the outline that move outwards enter new space, and they are the same at every step."""
        (velocities, turn_rates), (outline, normals) = sweep.twists, self._shape.outline
        motions = velocities[:, None] + 1j * turn_rates[:, None] * outline
        outwards, by_driving = (motions * normals.conj()).real, (velocities[:, None] * normals.conj()).real > 1e-3
        # A turn on the spot stays within the circumscribed circle, so only driving uses up the blind distance.
        crawls = np.where(
            by_driving & (self._blind_metres[sweep.scenes] >= BLIND_DISTANCE)[:, None], 0, self.blind_speed
        )
        scenes, parts = ((outwards > 1e-3) & ((outwards > crawls) | by_driving) & is_checked[:, None]).nonzero()
        poses = sweep.headings[:, None] * sweep.turns[:, 1:]
        places = sweep.origins[:, None] + sweep.headings[:, None] * sweep.places[:, 1:]
        poses, directions = poses[scenes], None
        points = (places[scenes] + poses * outline[parts, None]).ravel()
        if any(view.lead for _, views in self._history for view in views):
            directions = (poses * (motions[scenes, parts] / np.abs(motions[scenes, parts]))[:, None]).ravel()
        ages = self._ages(sweep.scenes[scenes].repeat(self._steps), points, directions)

        if not len(unseen := indices(ages)):
            return
        entries, steps = np.divmod(unseen, self._steps)
        scenes, parts, ages = scenes[entries], parts[entries], ages[unseen]
        entering = np.maximum(_MEMORY / ages, crawls[scenes, parts]) / outwards[scenes, parts]
        stopping = self._speed_to_stop_within(sweep.metres[scenes, steps]) / sweep.speeds[scenes]
        self._is_blind[sweep.scenes[scenes[(ages == np.inf) & (entering >= stopping) & by_driving[scenes, parts]]]] = (
            True
        )
        hazards = np.full(len(scenes), Hazard.UNKNOWN_SPACE)
        _lower(limits, sweep.scenes[scenes], np.maximum(entering, stopping), hazards, points[unseen])

    def _ages(self, scenes: Array, points: Array, directions: Array | None) -> Array:
        """Seconds since each point was seen to be free, as of the last frame; infinite if that is forgotten.

        Their `directions` of motion are for views that have a lead.
        """
        ages, left = np.full(len(points), np.inf), np.arange(len(points))
        for time, views in reversed(self._history):
            for view in views:
                distances, free = view.look_up(
                    scenes, points if directions is None else points + view.lead * directions[left]
                )
                is_free = distances < np.minimum(np.abs(free), view.range_max)
                ages[left[is_free]] = self._history[-1][0] - time
                if not len(rest := indices(~is_free)):
                    return ages
                left, scenes, points = left[rest], scenes[rest], points[rest]
        return ages


def _lower(limits: Limits, scenes: Array, shares: Array, hazards: Array, places: Array) -> None:
    """Bring each scene's limit down to its least share. An obstacle explains a tie with the space behind it."""
    np.minimum.at(limits.shares, scenes, shares)
    binds = indices((shares <= limits.shares[scenes]) & (shares < 1))
    limits.hazards[scenes[binds]], limits.places[scenes[binds]] = hazards[binds], places[binds]
