"""Tracks of bodies, each of which stands on one or two of a scan's legs.

Legs are given to tracks one by one. Pairing them first would fail in a group, where a walker's own legs are often
further apart than one of them is from a neighbour's.
"""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.filters import QUICK, STEADY, FilterBank, Filters, match, near_pairs
from deepdecs_ros.mobile.lidar.alignment import Shifts
from deepdecs_ros.mobile.scenes import Points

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
