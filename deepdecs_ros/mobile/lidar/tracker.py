"""People and moving objects from scans. Whatever has the size of legs and has moved is a person, also once it stands.

Legs are given to tracks one by one. Pairing them first would fail in a group, where a walker's own legs are often
further apart than one of them is from a neighbour's.
"""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, clamp, indices
from deepdecs_ros.mobile.lidar.history import History
from deepdecs_ros.mobile.lidar.objects import WIDEST_OBJECT, ObjectTracker
from deepdecs_ros.mobile.lidar.scan import WIDEST_LEGS, Pieces, Scans, Shifts, align, angle_between
from deepdecs_ros.mobile.scenes import Points, Poses
from deepdecs_ros.mobile.tracker import (
    QUICK,
    STEADY,
    FilterBank,
    Filters,
    Tracked,
    Tracker,
    is_coasting,
    match,
    near_pairs,
)
from deepdecs_ros.mobile.world import World

#: Metres by which the middle of two legs, and a single leg, miss the body's centre.
_PAIR_NOISE, _SINGLE_NOISE = 0.04, 0.15
#: Metres from a body's centre to a leg in full stride, and the widest gate for an uncertain centre.
_LEG_REACH, _WIDEST_GATE = 0.42, 0.9
#: In the contest for a leg, this many metres count against a second leg, and against a track that is not yet a person.
_SECOND_LEG, _TENTATIVE = 0.1, 0.1
_LONGEST_STRIDE = 0.75
#: No two bodies' centres are nearer than this, and a piece this near a centre is part of that body.
_ONE_BODY = 0.35


class Records(NamedTuple):
    """What is known of each track besides its motion. Each field is (tracks,)."""

    is_person: Array
    first_places: Array  # its centre when it was first seen
    first_legs: Array  # a point of one of its legs then
    evidence: Array  # that it moves: about the number of scans that showed so

    @classmethod
    def begun(cls, places: Array, legs: Array) -> "Records":
        return cls(np.zeros(len(places), dtype=bool), places, legs, np.zeros(len(places)))

    def only(self, kept: Array) -> "Records":
        return Records(*(field[kept] for field in self))


class Bodies:
    """`records` and `tracks` have a row for each body."""

    def __init__(self) -> None:
        self._bank = FilterBank(_SINGLE_NOISE)
        self.records = Records.begun(np.zeros(0, dtype=complex), np.zeros(0, dtype=complex))

    @property
    def tracks(self) -> Filters:
        return self._bank.tracks

    def update(self, seconds: float, legs: Points) -> tuple[Array, Array]:
        """Take a scan's legs, in order of scene and beam.

        Gives each leg's track, or -1, and which tracks are the second of two that follow one body.
        """
        if not (len(legs.scenes) or len(self.tracks.ids)):
            return legs.scenes, legs.scenes
        self._bank.predict(seconds)
        owners = self._associate(legs)
        count, taken = len(self.tracks.ids), owners >= 0
        leg_counts = np.bincount(owners[taken], minlength=count)
        sums = np.zeros(count, dtype=complex)
        np.add.at(sums, owners[taken], legs.positions[taken])
        seen = indices(leg_counts)
        variances = np.where(leg_counts[seen] > 1, _PAIR_NOISE**2, _SINGLE_NOISE**2)
        self._bank.correct(seen, sums[seen] / leg_counts[seen], variances)

        duplicates = self._duplicates(leg_counts)
        if not taken.all():
            self._start_tracks(legs, owners, seen)
        return owners, duplicates

    def shift(self, shifts: Shifts) -> None:
        tracks, records = self.tracks, self.records
        if not len(tracks.ids):
            return
        tracks.positions[...] = shifts.of(tracks.scenes[:, None], tracks.positions)
        tracks.velocities[...] *= shifts.turns[tracks.scenes, None]
        for places in (records.first_places, records.first_legs):
            places[...] = shifts.of(tracks.scenes, places)

    def keep_tracks(self, kept: Array) -> None:
        if not kept.all():
            self._bank.keep_tracks(kept)
            self.records = self.records.only(kept)

    def keep_scenes(self, kept: Array) -> None:
        self.records = self.records.only(self._bank.keep_scenes(kept))

    def _centres(self, rows: Array) -> Points:
        return Points(self.tracks.scenes[rows], self.tracks.positions[rows, QUICK])

    def _associate(self, legs: Points) -> Array:
        """Each track bids for two legs, and the nearest bids win."""
        tracks = self.tracks
        forecasts = (tracks.positions[:, QUICK] + tracks.positions[:, STEADY]) / 2
        deviations = np.sqrt(tracks.position_variances[:, QUICK])
        gates = np.minimum(_LEG_REACH + deviations, _WIDEST_GATE)
        penalties = deviations + _TENTATIVE * ~self.records.is_person
        bidders = np.arange(2 * len(gates)) // 2
        penalties = penalties[bidders]
        penalties[1::2] += _SECOND_LEG
        bids, won = match(Points(tracks.scenes[bidders], forecasts[bidders]), legs, gates[bidders], penalties)
        owners = np.full(len(legs.scenes), -1)
        owners[won] = bidders[bids]
        return owners

    def _duplicates(self, leg_counts: Array) -> Array:
        """Tracks that are short of a leg, and so near an older such track that they must have its other one."""
        short = indices(leg_counts < 2)
        if len(short) < 2:
            return short[:0]
        centres = self._centres(short)
        older, younger = (short[side] for side in near_pairs(centres, centres, _ONE_BODY)[:2])
        is_person, missed = self.records.is_person, self.tracks.missed
        # Someone who is carried through a miss may pass another in the forecast only.
        both_seen = (missed[older] == 0) & (missed[younger] == 0)
        is_duplicate = (older < younger) & (both_seen | ~is_person[younger]) & (is_person[older] | ~is_person[younger])
        return np.asarray(younger[is_duplicate])

    def _start_tracks(self, legs: Points, owners: Array, seen: Array) -> None:
        """A leg that is left over is part of a body that it is very near, or else begins one. Fills in `owners`."""
        rest = indices(owners < 0)
        parts, bodies, _ = near_pairs(Points(legs.scenes[rest], legs.positions[rest]), self._centres(seen), _ONE_BODY)
        owners[rest[parts]] = seen[bodies]
        rest = rest[owners[rest] < 0]
        if not len(rest):
            return
        scenes, places = legs.scenes[rest], legs.positions[rest]
        is_second = _completes_a_pair(scenes, places)
        owners[rest] = len(self.tracks.ids) + (~is_second).cumsum() - 1
        firsts = indices(~is_second)
        is_pair = np.concatenate([is_second[1:], [False]])[firsts]
        centres = (places[firsts] + places[firsts + is_pair]) / 2
        self._bank.begin(Points(scenes[firsts], centres), np.where(is_pair, _PAIR_NOISE**2, _SINGLE_NOISE**2))
        self.records = Records(
            *map(np.concatenate, zip(self.records, Records.begun(centres, places[firsts]), strict=True))
        )


def _completes_a_pair(scenes: Array, places: Array) -> Array:
    """Whether each leg and the one before it are within a stride, and nearer than either is to its other neighbour."""
    gaps = np.full(len(places) + 2, np.inf)  # gaps[i + 1] is before leg i
    gaps[2:-1] = np.where(scenes[1:] == scenes[:-1], np.abs(places[1:] - places[:-1]), np.inf)
    before = gaps[1:-1]
    return np.asarray((before < _LONGEST_STRIDE) & (before <= gaps[:-2]) & (before < gaps[2:]))


#: From the mean of a shin's returns to its axis, in metres.
_LEG_DEPTH = 0.04
#: A leg is this many metres wide. It gives a lone return only where the beams on either side are that far apart.
_NARROWEST_LEG, _NARROWEST_LONE_LEG = 0.05, 0.12
#: What a leg's evidence is worth, by its number of returns. The scraps of dark walls and chairs have few.
_SOLIDITY = np.array([0, 0, 0.4, 0.7, 1])
#: A track is a person once it has gone this many metres, with this much evidence. It can save up to the third.
_MOVED, _ENOUGH_EVIDENCE, _MAX_EVIDENCE = 0.25, 3.0, 16.0
#: What a scan that misses a track costs it, before it is a person and after; and what one that shows a person earns.
_MISS, _PERSON_MISS, _PERSON_SEEN = 1.0, 0.5, 0.15
#: A track that is not yet a person is given up after this many seconds unseen.
_TENTATIVE_SECONDS = 0.25
#: No track outlasts this many seconds without a scan.
_LONGEST_PAUSE = 1.0
#: A piece this many metres wide corrects the heading, from a turn of so many rad/s until so many seconds after it.
_LANDMARK, _TURNING, _TURN_LAG = 0.9, 0.15, 0.5
#: A wall's fragment lies within these metres of its end, and of its line. The line is fitted over these metres.
_FRAGMENT_ALONG, _FRAGMENT_ASIDE, _WALL_END = 1.5, 0.1, 0.8
_SIDES, _IS_BEFORE = np.array([[-1], [1]]), np.array([[1], [0]])
#: No lidar is taken to be better than this, in metres.
_MIN_NOISE = 0.01


class ScanTracker(Tracker):
    """For a 2D lidar, whose readings are `Scans`. Legs beyond the world's range are left out.

    Scans are matched against each other to correct the odometry, unless that is exact, as it is in rollouts.
    """

    def __init__(self, world: World, *, has_exact_odometry: bool = False) -> None:
        self._has_exact_odometry = has_exact_odometry
        self._world, self.bodies, self._objects = world, Bodies(), ObjectTracker(world)
        self._last: Scans | None = None
        self._history: History  # from the first scan on
        self._has_moved, self._since_turning = False, np.zeros(0)
        self._static: tuple[Pieces, Array]  # the last scan's pieces, and which of them are static

    def update(self, seconds: float, robots: Poses, readings: Scans) -> None:
        scans, pieces = readings, readings.pieces
        if self._last is not None and not scans.has_beams_of(self._last):
            self._last = None
        if seconds > _LONGEST_PAUSE:
            self._restart(scans)
        turn_rates = self._match_scans(seconds, scans, pieces) / max(seconds, self._world.frame_seconds / 2)
        is_of_object = self._objects.update(seconds, scans, pieces, self._history, turn_rates)
        in_range = pieces.distances <= self._world.sensor.range
        small = indices((pieces.widths <= WIDEST_LEGS) & in_range & ~is_of_object)
        occupancy = self._history.judge(scans, turn_rates, Points(pieces.scenes[small], pieces.middles[small]))
        is_static, is_tracked = np.zeros(len(pieces.sizes), dtype=bool), is_of_object.copy()
        is_static[small] = occupancy.is_static | _is_wall_fragment(scans, pieces, small)

        narrowest = np.where(pieces.sizes[small] > 1, _NARROWEST_LEG, _NARROWEST_LONE_LEG)
        is_leg = ~is_static[small] & (pieces.widths[small] > narrowest)
        legs = small[is_leg]
        owners, duplicates = self.bodies.update(seconds, _axes(scans, pieces, legs))
        self._update_evidence(scans, turn_rates, owners, pieces.sizes[legs], occupancy.has_arrived[is_leg])
        is_tracked[legs] = self.bodies.records.is_person[owners]
        self._prune(robots, duplicates)

        self._static = pieces, ~is_tracked & (is_static | (pieces.widths > WIDEST_LEGS))
        if self._history.is_due(seconds):
            self._history.add(scans, turn_rates, pieces.slots[pieces.of_returns(is_tracked)])

    @property
    def people(self) -> Tracked:
        """Those who have moved."""
        return Tracked.of(self.bodies.tracks.only(self.bodies.records.is_person))

    @property
    def static_returns(self) -> Array:
        """The last scan's points on walls, and on what earlier scans show there too."""
        pieces, is_static = self._static
        return np.asarray(pieces.points[pieces.of_returns(is_static)])

    def tracked(self) -> Tracked:
        """What has never moved is left to the free-space layer."""
        if not self._objects.has_confirmed:
            return self.people
        return Tracked(*map(np.concatenate, zip(self.people, self._objects.discs(), strict=True)))

    def keep(self, scenes: Array) -> None:
        if self._last is None:
            return
        self._last = self._last.only(scenes)
        self._history.keep(scenes)
        self.bodies.keep_scenes(scenes)
        self._objects.keep(scenes)
        self._since_turning = self._since_turning[scenes]

    def _restart(self, scans: Scans) -> None:
        """After a pause people may be anywhere. The room is as it was only to a lidar that has not moved."""
        self.bodies.keep_tracks(np.zeros(len(self.bodies.tracks.ids), dtype=bool))
        self._objects = ObjectTracker(self._world)
        if self._last is not None and not scans.stands_as(self._last):
            self._last = None

    def _match_scans(self, seconds: float, scans: Scans, pieces: Pieces) -> Array:
        """Move all that is remembered to where the walls now put it. Gives the radians (scenes,) turned since."""
        last, self._last = self._last, scans
        if last is None:
            self._history, last = History(scans, max(self._world.sensor.noise, _MIN_NOISE)), scans
            self._since_turning = np.full(len(scans.origins), np.inf)
        turned = angle_between(scans.first_angles, last.first_angles)
        self._since_turning = np.where(turned > _TURNING * seconds, 0, self._since_turning + seconds)
        # A scan that lags the odometry goes on moving when that has stopped.
        had_moved, self._has_moved = self._has_moved, not scans.stands_as(last)
        if self._has_exact_odometry or not (had_moved or self._has_moved):
            return turned
        # What is short enough may be moving, and the odometry would be bent to follow it. Only a turn needs its help.
        is_wall = pieces.widths > WIDEST_OBJECT
        is_landmark = (pieces.widths > _LANDMARK) & (self._since_turning < _TURN_LAG)[pieces.scenes]
        if self._objects.has_confirmed:
            is_landmark &= ~self._objects.is_near(pieces)
        shifts = align(pieces, scans.origins, last, is_wall, is_landmark)
        if shifts is None:
            return turned
        inverse = shifts.inverse
        for remembered in (self._history, self.bodies, self._objects):
            remembered.shift(inverse)
        return np.maximum(turned, angle_between(scans.first_angles + np.angle(shifts.turns), last.first_angles))

    def _update_evidence(
        self, scans: Scans, turn_rates: Array, owners: Array, sizes: Array, has_arrived: Array
    ) -> None:
        """Which tracks are people. The last three arrays are (legs,).

        Getting somewhere is not enough, since the visible part of a wall slides as the robot or a shadow does. So a
        track earns evidence by coming to places that were empty, and by leaving empty the place where it began. The
        second tells of someone who walks away along the beams, into their own shadow.
        """
        tracks, records = self.bodies.tracks, self.bodies.records
        if not len(tracks.ids):
            return
        solidity, signs = np.zeros((2, len(tracks.ids)))
        np.maximum.at(solidity, owners, _SOLIDITY[np.minimum(sizes, len(_SOLIDITY) - 1)])
        np.maximum.at(signs, owners, has_arrived)
        is_seen, has_gone = tracks.missed == 0, np.abs(tracks.positions[:, QUICK] - records.first_places) > _MOVED
        movers = indices(has_gone & is_seen & ~records.is_person)
        if len(movers):
            first_legs = Points(tracks.scenes[movers], records.first_legs[movers])
            signs[movers] += self._history.emptiness(scans, turn_rates, first_legs)

        change = np.where(records.is_person, np.where(is_seen, _PERSON_SEEN, -_PERSON_MISS), -_MISS * ~is_seen)
        records.evidence[:] = clamp(records.evidence + signs * solidity + change, 0, _MAX_EVIDENCE)
        records.is_person[movers] = records.evidence[movers] >= _ENOUGH_EVIDENCE

    def _prune(self, robots: Poses, duplicates: Array) -> None:
        """A ghost flickers, and so uses up its evidence."""
        tracks, records = self.bodies.tracks, self.bodies.records
        if not len(tracks.ids):
            return
        is_carried = is_coasting(self._world, tracks, robots) & (records.evidence > 0)
        kept = np.where(records.is_person, is_carried, tracks.missed <= _TENTATIVE_SECONDS)
        kept[duplicates] = False
        self.bodies.keep_tracks(kept)


def _is_wall_fragment(scans: Scans, pieces: Pieces, small: Array) -> Array:
    """Whether each continues the line of a wall, past empty beams. A dark or slanted wall ends in such fragments."""
    walls = indices(pieces.widths > _WALL_END)
    if not (len(walls) and len(small)):
        return np.zeros(len(small), dtype=bool)
    # Each of these is (2, small): for the wall before a piece, and for the one after it.
    wall = walls.take(walls.searchsorted(small) - _IS_BEFORE, mode="clip")
    lasts = pieces.sizes[wall] - 1
    ends, inwards = pieces.starts[wall] + _IS_BEFORE * lasts, (lasts * _WALL_END / pieces.widths[wall]).astype(np.int64)
    end = pieces.points[ends]
    direction = end - pieces.points[ends + _SIDES * np.minimum(inwards + 1, lasts)]
    offsets = (pieces.middles[small] - end) * np.exp(-1j * np.angle(direction))
    in_line = (offsets.real > 0) & (offsets.real < _FRAGMENT_ALONG) & (np.abs(offsets.imag) < _FRAGMENT_ASIDE)
    own_ends = pieces.starts[small] + (1 - _IS_BEFORE) * (pieces.sizes[small] - 1)
    is_past_gap = scans.ranges.take(pieces.slots[own_ends] + _SIDES, mode="clip") == np.inf
    return np.asarray((in_line & is_past_gap & (pieces.scenes[wall] == pieces.scenes[small])).any(axis=0))


def _axes(scans: Scans, pieces: Pieces, chosen: Array) -> Points:
    """A lidar sees only the near side of a leg."""
    scenes, middles = pieces.scenes[chosen], pieces.middles[chosen]
    outwards = middles - scans.origins[scenes]
    return Points(scenes, middles + _LEG_DEPTH * outwards / np.abs(outwards))
