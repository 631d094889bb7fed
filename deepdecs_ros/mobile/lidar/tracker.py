"""What earlier scans say of a place: was something there, or did the beams pass through?

No map is kept, since odometry drifts. A few scans of the last seconds are enough, and each is read with the slack that
the robot's motion since then calls for.
"""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.lidar.obstacles import Things, first_in_the_way
from deepdecs_ros.mobile.lidar.scan import WIDEST_LEGS, Pieces, Scans, Shifts, align, angle_between, cut
from deepdecs_ros.mobile.scenes import Points, Stances, Ways, renumbered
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

#: A scan is kept this often, in seconds. Of those kept, these are asked, counting back from the newest.
_SPACING, _ASKED = 0.48, (2, 3, 5)
_KEPT = max(_ASKED)
#: Metres across and along the beam within which a return is at a place. A beam must go further to pass through it.
_ACROSS, _ALONG, _BEYOND = 0.04, 0.1, 0.15
#: Odometry errs by these shares of the metres driven and of the angle turned, and is out of step by these seconds.
_DRIVING_ERROR, _TURNING_ERROR, _TIMING_ERROR = 0.04, 0.02, 0.02
_WIDEST_WINDOW = math.radians(12)
#: A beam that brings nothing back says less than one that hits something further off, since dark things flicker.
_SILENT_BEAMS = 0.5
#: What a beam can say of a place, a bit each.
_STOPPED, _SILENT, _THING, _PERSON = (np.uint8(1 << bit) for bit in range(4))


class Verdicts(NamedTuple):
    """Each field is (places,)."""

    is_furniture: Array
    has_arrived: Array  # how surely what is there now was not there before, from 0 to 1


class History:
    """Begins with the `first` scans. `noise` is the standard deviation of a range."""

    def __init__(self, first: Scans, noise: float) -> None:
        self._noise, self._count, self._since_kept = noise, 0, math.inf
        # A ring of rows for each scene, which stay where they are when other scenes end. A negative range met a person.
        self._kept = first.only(np.repeat(np.arange(len(first.origins)), _KEPT))
        self._turn_rates = np.zeros(len(self._kept.origins))
        self._rings = np.arange(len(self._turn_rates)).reshape(-1, _KEPT)

    def judge(self, now: Scans, turn_rates: Array, places: Points) -> Verdicts:
        """The earlier scans vote, so that one in which somebody passed by, or was missed, does not decide."""
        if not self._count:
            return Verdicts(np.zeros(len(places.scenes), dtype=bool), np.zeros(len(places.scenes)))
        # Each of these is (asked, scenes).
        kept, rows = self._kept, self._rings.T[sorted({max(self._count - back, 0) % _KEPT for back in _ASKED})]
        metres = _DRIVING_ERROR * np.abs(kept.origins[rows] - now.origins)
        radians = _TURNING_ERROR * angle_between(kept.first_angles[rows], now.first_angles)
        radians += _blur(now, np.maximum(self._turn_rates[rows], turn_rates))

        row_of, *slack = (values[:, places.scenes].ravel() for values in (rows, metres, radians))
        questions = Points(row_of, np.tile(places.positions, len(rows)))
        said = self._testimony(kept, questions, *slack).reshape(len(rows), -1)
        votes = _VOTES[said].sum(axis=0)
        return Verdicts(votes > 0, _EMPTINESS[said].max(axis=0) * (votes < 0))

    def emptiness(self, now: Scans, turn_rates: Array, places: Points) -> Array:
        """(places,): how surely each is empty now, from 0 to 1."""
        metres, radians = np.zeros(len(places.scenes)), _blur(now, turn_rates[places.scenes])
        return np.asarray(_EMPTINESS[self._testimony(now, places, metres, radians)])

    def is_due(self, seconds: float) -> bool:
        """Count that much time, and say whether a scan is to be kept."""
        self._since_kept += seconds
        return self._since_kept >= _SPACING

    def add(self, scans: Scans, turn_rates: Array, slots_of_people: Array) -> None:
        """People's returns are marked, so that standing for long does not turn them into furniture."""
        kept, rows = self._kept, self._rings[:, self._count % _KEPT]
        kept.ranges[rows], kept.origins[rows], kept.first_angles[rows] = scans.ranges, scans.origins, scans.first_angles
        scenes, beams = np.divmod(slots_of_people, scans.beams)
        kept.ranges[rows[scenes], beams] *= -1
        self._turn_rates[rows], self._count, self._since_kept = turn_rates, self._count + 1, 0.0

    def shift(self, shifts: Shifts) -> None:
        kept, rings, turns = self._kept, self._rings, shifts.turns[:, None]
        kept.origins[rings] = turns * kept.origins[rings] + shifts.offsets[:, None]
        kept.first_angles[rings] += np.angle(turns)

    def keep(self, scenes: Array) -> None:
        self._rings = self._rings[scenes]

    def _testimony(self, scans: Scans, places: Points, metres: Array, radians: Array) -> Array:
        """(places,): the bits of all the beams around each, given that much slack."""
        if not len(metres):
            return np.zeros(0, dtype=np.uint8)
        distances, beams = scans.polar(places.scenes, places.positions)
        reach = np.minimum((_ACROSS + metres) / (distances + 1e-9) + radians, _WIDEST_WINDOW) / scans.step + 1
        first = np.ceil(beams - reach).astype(np.int64)
        sizes = (beams + reach + 1 - first).astype(np.int64)
        is_unseen = distances > scans.range_max - 2 * _BEYOND
        if not scans.is_all_round:
            is_unseen |= (first < 0) | (first + sizes > scans.beams)

        starts = np.cumsum(sizes) - sizes
        window = np.repeat(first - starts, sizes) + np.arange(starts[-1] + sizes[-1])
        window = window % scans.beams if scans.is_all_round else np.clip(window, 0, scans.beams - 1)
        ranges = scans.ranges.ravel()[np.repeat(places.scenes * scans.beams, sizes) + window]
        behind = np.abs(ranges) - np.repeat(distances.astype(np.float32), sizes)
        doubt = np.repeat((metres + 2 * self._noise).astype(np.float32), sizes)
        bits = (np.abs(behind) < _ALONG + doubt) * np.where(ranges < 0, _PERSON, _THING)
        bits |= (behind < _BEYOND + doubt) * _STOPPED | (ranges == np.inf) * _SILENT
        return np.asarray(np.bitwise_or.reduceat(bits, starts) | is_unseen * _STOPPED)


def _blur(scans: Scans, turn_rates: Array) -> Array:
    """Radians by which a scan may be out, since the robot turned while it was taken."""
    return (_TIMING_ERROR + scans.sweep / 2) * turn_rates


#: For each value of a testimony's bits: how surely the place was empty, and the vote on whether it holds furniture.
_BITS = np.arange(16)
_EMPTINESS = np.where(_BITS & _STOPPED, 0, np.where(_BITS & _SILENT, _SILENT_BEAMS, 1))
_VOTES = np.sign(_BITS & _THING) - ((_EMPTINESS > 0) | (_BITS & _PERSON > 0))


#: Metres by which the middle of two legs, and a single leg, miss the body's centre.
_PAIR_NOISE, _SINGLE_NOISE = 0.04, 0.15
#: Metres from a body's centre to a leg in full stride, and the most that doubt about the centre may make of that.
_LEG_REACH, _WIDEST_GATE = 0.42, 0.9
#: In the contest for a leg, this many metres count against a second leg, and against a track that is not yet a person.
_SECOND_LEG, _UNPROVEN = 0.1, 0.1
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
        self._bank.predict(seconds)
        owners = self._share_out(legs)
        count, taken = len(self.tracks.ids), owners >= 0
        leg_counts = np.bincount(owners[taken], minlength=count)
        sums = np.zeros(count, dtype=complex)
        np.add.at(sums, owners[taken], legs.positions[taken])
        seen = np.flatnonzero(leg_counts)
        variances = np.where(leg_counts[seen] > 1, _PAIR_NOISE**2, _SINGLE_NOISE**2)
        self._bank.correct(seen, sums[seen] / leg_counts[seen], variances)

        doubles = self._doubles(leg_counts)
        if not taken.all():
            self._take_the_rest(legs, owners, seen)
        return owners, doubles

    def shift(self, shifts: Shifts) -> None:
        tracks, records = self.tracks, self.records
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

    def _share_out(self, legs: Points) -> Array:
        """Each track bids for two legs, and the nearest bids win."""
        tracks = self.tracks
        forecasts = (tracks.positions[:, QUICK] + tracks.positions[:, STEADY]) / 2
        spreads = np.sqrt(tracks.position_variances[:, QUICK])
        gates = np.minimum(_LEG_REACH + spreads, _WIDEST_GATE)
        handicaps = spreads + _UNPROVEN * ~self.records.is_person
        bidders = np.arange(2 * len(gates)) // 2
        handicaps = handicaps[bidders]
        handicaps[1::2] += _SECOND_LEG
        bids, won = match(Points(tracks.scenes[bidders], forecasts[bidders]), legs, gates[bidders], handicaps)
        owners = np.full(len(legs.scenes), -1)
        owners[won] = bidders[bids]
        return owners

    def _doubles(self, leg_counts: Array) -> Array:
        """Tracks that are short of a leg, and so near an older such track that they must have its other one."""
        short = np.flatnonzero(leg_counts < 2)
        if len(short) < 2:
            return short[:0]
        centres = self._centres(short)
        older, younger = (short[side] for side in near_pairs(centres, centres, _ONE_BODY)[:2])
        is_person, missed = self.records.is_person, self.tracks.missed
        # Someone who is carried through a miss may pass another in the forecast only.
        both_seen = (missed[older] == 0) & (missed[younger] == 0)
        is_double = (older < younger) & (both_seen | ~is_person[younger]) & (is_person[older] | ~is_person[younger])
        return np.asarray(younger[is_double])

    def _take_the_rest(self, legs: Points, owners: Array, seen: Array) -> None:
        """A leg that is left over is part of a body that it is very near, or else begins one. Fills in `owners`."""
        rest = np.flatnonzero(owners < 0)
        parts, bodies, _ = near_pairs(Points(legs.scenes[rest], legs.positions[rest]), self._centres(seen), _ONE_BODY)
        owners[rest[parts]] = seen[bodies]
        rest = rest[owners[rest] < 0]
        if not len(rest):
            return
        scenes, places = legs.scenes[rest], legs.positions[rest]
        is_second = _completes_a_pair(scenes, places)
        owners[rest] = len(self.tracks.ids) + np.cumsum(~is_second) - 1
        firsts = np.flatnonzero(~is_second)
        is_pair = np.append(is_second[1:], False)[firsts]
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
_MOVED, _ENOUGH_EVIDENCE, _MOST_EVIDENCE = 0.25, 3.0, 16.0
#: What a scan that misses a track costs it, before it is a person and after; and what one that shows a person earns.
_MISS, _PERSON_MISS, _PERSON_SEEN = 1.0, 0.5, 0.15
#: A track that is not yet a person is given up after this many seconds unseen.
_UNPROVEN_SECONDS = 0.25
#: No track outlasts this many seconds without a scan.
_LONGEST_PAUSE = 1.0
#: No lidar is taken to be better than this, in metres.
_LEAST_NOISE = 0.01
#: What is settled in the way is handed on as someone watched for this many seconds, and anything else as a newcomer.
_STANDING_SECONDS = 3.0


class ScanTracker(Tracker):
    """For a 2D lidar, whose readings are `Scans`. Legs beyond the world's range are left out."""

    def __init__(self, world: World) -> None:
        self._world, self.bodies = world, Bodies()
        self._last: Scans | None = None
        self._history: History  # from the first scan on
        self._has_moved = False
        self.things = Things(*(np.zeros(0, dtype=kind) for kind in (np.int64, complex, bool, bool)))

    def update(self, seconds: float, robots: Stances, readings: Scans) -> None:
        scans, pieces = readings, cut(readings)
        if self._last is not None and not scans.has_beams_of(self._last):
            self._last = None
        if seconds > _LONGEST_PAUSE:
            self._start_afresh(scans)
        turn_rates = self._follow_lidar(scans, pieces) / max(seconds, self._world.frame_seconds / 2)
        small = np.flatnonzero((pieces.widths <= WIDEST_LEGS) & (pieces.distances <= self._world.sensor.range))
        verdicts = self._history.judge(scans, turn_rates, Points(pieces.scenes[small], pieces.middles[small]))
        is_furniture, is_of_person = np.zeros((2, len(pieces.sizes)), dtype=bool)
        is_furniture[small] = verdicts.is_furniture

        narrowest = np.where(pieces.sizes[small] > 1, _NARROWEST_LEG, _NARROWEST_LONE_LEG)
        is_leg = ~verdicts.is_furniture & (pieces.widths[small] > narrowest)
        legs = small[is_leg]
        owners, doubles = self.bodies.update(seconds, _axes(scans, pieces, legs))
        self._weigh(scans, turn_rates, owners, pieces.sizes[legs], verdicts.has_arrived[is_leg])
        is_of_person[legs] = self.bodies.records.is_person[owners]
        self._forget(robots, doubles)

        self.things = _things(pieces, is_of_person, is_furniture)
        if self._history.is_due(seconds):
            self._history.add(scans, turn_rates, pieces.slots[pieces.of_returns(is_of_person)])

    @property
    def people(self) -> Tracked:
        """Those who have moved."""
        return Tracked.of(self.bodies.tracks.only(self.bodies.records.is_person))

    def tracked(self, ways: Ways) -> Tracked:
        """The people, and someone standing wherever a way is blocked. Those have negative ids."""
        first, places = first_in_the_way(ways, self.things, self._world.radius)
        if not len(first):
            return self.people
        scenes, watched = self.things.scenes[first], _STANDING_SECONDS * self.things.is_settled[first]
        still = np.zeros_like(places)
        standing = (scenes, -1 - scenes, *[places, still] * 3, watched, np.zeros(len(first)))
        return Tracked(*map(np.concatenate, zip(self.people, standing, strict=True)))

    def obstacles(self) -> Array:
        return self.things.positions

    def keep(self, scenes: Array) -> None:
        if self._last is None:
            return
        self._last = self._last.only(scenes)
        self._history.keep(scenes)
        self.bodies.keep_scenes(scenes)
        stays, renamed = renumbered(self.things.scenes, scenes)
        self.things = Things(renamed, *(field[stays] for field in self.things[1:]))

    def _start_afresh(self, scans: Scans) -> None:
        """After a pause people may be anywhere. The room is as it was only to a lidar that has not moved."""
        self.bodies.keep_tracks(np.zeros(len(self.bodies.tracks.ids), dtype=bool))
        if self._last is not None and not scans.stands_as(self._last):
            self._last = None

    def _follow_lidar(self, scans: Scans, pieces: Pieces) -> Array:
        """Move all that is remembered to where the walls now put it. Gives the radians (scenes,) turned since."""
        last, self._last = self._last, scans
        if last is None:
            self._history, last = History(scans, max(self._world.sensor.noise, _LEAST_NOISE)), scans
        turned = angle_between(scans.first_angles, last.first_angles)
        # A scan that lags the odometry goes on moving when that has stopped.
        had_moved, self._has_moved = self._has_moved, not scans.stands_as(last)
        shifts = align(pieces, scans.origins, last) if had_moved or self._has_moved else None
        if shifts is None:
            return turned
        self._history.shift(shifts.inverse)
        self.bodies.shift(shifts.inverse)
        return np.maximum(turned, angle_between(scans.first_angles + np.angle(shifts.turns), last.first_angles))

    def _weigh(self, scans: Scans, turn_rates: Array, owners: Array, sizes: Array, has_arrived: Array) -> None:
        """Which tracks are people. The last three arrays are (legs,).

        Getting somewhere is not enough, since the visible part of a wall slides as the robot or a shadow does. So a
        track earns evidence by coming to places that were empty, and by leaving empty the place where it began. The
        second tells of someone who walks away along the beams, into their own shadow.
        """
        tracks, records = self.bodies.tracks, self.bodies.records
        solidity, signs = np.zeros((2, len(tracks.ids)))
        np.maximum.at(solidity, owners, _SOLIDITY[np.minimum(sizes, len(_SOLIDITY) - 1)])
        np.maximum.at(signs, owners, has_arrived)
        is_seen, has_gone = tracks.missed == 0, np.abs(tracks.positions[:, QUICK] - records.first_places) > _MOVED
        movers = np.flatnonzero(has_gone & is_seen & ~records.is_person)
        first_legs = Points(tracks.scenes[movers], records.first_legs[movers])
        signs[movers] += self._history.emptiness(scans, turn_rates, first_legs)

        upkeep = np.where(records.is_person, np.where(is_seen, _PERSON_SEEN, -_PERSON_MISS), -_MISS * ~is_seen)
        records.evidence[:] = np.clip(records.evidence + signs * solidity + upkeep, 0, _MOST_EVIDENCE)
        records.is_person[movers] = records.evidence[movers] >= _ENOUGH_EVIDENCE

    def _forget(self, robots: Stances, doubles: Array) -> None:
        """A ghost flickers, and so uses up its evidence."""
        tracks, records = self.bodies.tracks, self.bodies.records
        is_carried = is_coasting(self._world, tracks, robots) & (records.evidence > 0)
        kept = np.where(records.is_person, is_carried, tracks.missed <= _UNPROVEN_SECONDS)
        kept[doubles] = False
        self.bodies.keep_tracks(kept)


def _things(pieces: Pieces, is_of_person: Array, is_furniture: Array) -> Things:
    """A lone return is often a speck of dust, or a beam that an edge has split. That of a thin rod keeps its place."""
    is_thing = ~is_of_person & ((pieces.sizes > 1) | is_furniture)
    sizes, is_wide = pieces.sizes * is_thing, pieces.widths > WIDEST_LEGS
    scenes, wide, settled = (np.repeat(values, sizes) for values in (pieces.scenes, is_wide, is_wide | is_furniture))
    return Things(scenes, pieces.points[pieces.of_returns(is_thing)], wide, settled)


def _axes(scans: Scans, pieces: Pieces, chosen: Array) -> Points:
    """A lidar sees only the near side of a leg."""
    scenes, middles = pieces.scenes[chosen], pieces.middles[chosen]
    outwards = middles - scans.origins[scenes]
    return Points(scenes, middles + _LEG_DEPTH * outwards / np.abs(outwards))
