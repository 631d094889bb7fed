"""People's paths from a whole recording of one lidar's scans, and the lidar's own path if there is no odometry.

The robot's own tracker is run forwards and backwards in time. A track that becomes a person counts from its first
scan, and the backward run finds those who stood before they walked. A track that never leaves the walls and the
static obstacles was a ghost.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import savgol_filter
from scipy.spatial import KDTree

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.lidar.scan import Scans, align, angle_between, cut
from deepdecs_ros.mobile.lidar.tracker import ScanTracker
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.tracker import QUICK
from deepdecs_ros.mobile.world import Sensor, World

#: The room is noted this often, in seconds, in cells of this many metres. A cell counts if it is full thrice running.
_ROOM_SECONDS, _CELL, _RUNNING = 0.7, 0.08, 3
#: A person's path spans this many metres, counting only where it is this far from the room.
_LEAST_SPAN, _CLEAR_OF_ROOM = 0.4, 0.2
#: A lidar that keeps within this many metres and radians is parked. Filtered odometry is never quite still.
_PARKED = 0.02
#: Seen from a lidar that moves, it also gains so many metres within so many seconds, briskly or slowly.
_STRETCHES, _SEEN_SHARE, _LEAST_SCANS = ((1.5, 0.7), (5.0, 1.0)), 0.9, 5
#: Or it strolls about for this many seconds, over this many metres.
_STROLL_SECONDS, _STROLL_METRES = 8.0, 1.2
#: Two paths that are this many metres apart are one person's.
_SAME_PERSON = 0.5
#: The swing of the legs is smoothed out over this many seconds.
_SMOOTHING_SECONDS = 0.7


class Walk(NamedTuple):
    """One person. Each field is (samples,), in order of time."""

    times: Array
    positions: Array

    def only(self, kept: Array | slice) -> "Walk":
        return Walk(self.times[kept], self.positions[kept])


class ScanFindings(NamedTuple):
    walks: list[Walk]
    room: Array  # points on walls and static obstacles


def find_people(times: Array, scans: Scans, advance: Callable[[int], None]) -> ScanFindings:
    """`scans` has a row for each of `times`, which rise. `advance` is told of twice as many steps."""
    period, order = float(np.median(np.diff(times))), np.arange(len(times))
    forwards, backwards = (_track(times, scans, rows, period, advance) for rows in (order, order[::-1]))
    room = np.union1d(forwards.room, backwards.room)
    nearest = KDTree(np.column_stack([room.real, room.imag]))

    def is_clear(walk: Walk) -> Array:
        gaps, _ = nearest.query(np.column_stack([walk.positions.real, walk.positions.imag]))
        return np.asarray(gaps > _CLEAR_OF_ROOM)

    def people_of(run: ScanFindings) -> list[Walk]:
        people = []
        for seen in run.walks:
            first, last = np.searchsorted(times, seen.times[[0, -1]])
            life = slice(first, last + 1)
            seen = _smoothed(seen, period)
            turned = angle_between(scans.first_angles[life], scans.first_angles[first]).max()
            has_stood, clear = max(_span(scans.origins[life]), turned) < _PARKED, is_clear(seen)
            if _span(seen.positions[clear]) >= _LEAST_SPAN and (has_stood or _walks_on(seen, clear, period)):
                people.append(Walk(times[life], np.interp(times[life], *seen)))  # also while hidden
        return people

    return ScanFindings([_smoothed(walk, period) for walk in joined(people_of(forwards), people_of(backwards))], room)


def joined(walks: Sequence[Walk], more: Sequence[Walk]) -> list[Walk]:
    """Everyone once. What only `more` shows lengthens the walk that it runs into, or else is someone new."""
    everyone = list(walks)
    spans = np.array([walk.times[[0, -1]] for walk in everyone]).reshape(-1, 2)
    for extra in more:
        twins = np.full(len(extra.times), -1)  # at each sample, who is there already
        for number in np.flatnonzero((spans[:, 0] <= extra.times[-1]) & (spans[:, 1] >= extra.times[0])):
            there = np.interp(extra.times, *everyone[number], left=np.nan, right=np.nan)
            twins[np.abs(there - extra.positions) < _SAME_PERSON] = number
        edges = np.flatnonzero(np.diff(twins < 0, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges:
            rest = extra.only(slice(start, stop))
            before, after = np.pad(twins, 1, constant_values=-1)[[start, stop + 1]]
            if before >= 0 and everyone[before].times[-1] < rest.times[0]:
                everyone[before] = Walk(*map(np.concatenate, zip(everyone[before], rest, strict=True)))
                spans[before, 1] = rest.times[-1]
            elif after >= 0 and everyone[after].times[0] > rest.times[-1]:
                everyone[after] = Walk(*map(np.concatenate, zip(rest, everyone[after], strict=True)))
                spans[after, 0] = rest.times[0]
            elif _span(rest.positions) >= _LEAST_SPAN:
                everyone.append(rest)
                spans = np.vstack([spans, rest.times[[0, -1]]])
    return everyone


def _track(times: Array, scans: Scans, order: Array, period: float, advance: Callable[[int], None]) -> ScanFindings:
    """One run, through the scans in `order`. A walk has only the scans that showed it."""
    tracker = ScanTracker(World(1.0, 0.0, 0.0, 1.0, look=period, sensor=Sensor(scans.range_max, rate=1 / period)))
    sightings, people, room = [], set(), []
    cells: list[Array] = []
    for count, (row, seconds) in enumerate(zip(order, np.abs(np.diff(times[order], prepend=0)), strict=True)):
        scan = scans.only(slice(row, row + 1))
        tracker.update(seconds, Poses(scan.origins, np.ones(1)), scan)
        tracks, seen = tracker.bodies.tracks, tracker.bodies.tracks.missed == 0
        sightings.append((tracks.ids[seen], np.full(seen.sum(), row), tracks.positions[seen, QUICK]))
        people.update(tracks.ids[tracker.bodies.records.is_person].tolist())
        if count % max(round(_ROOM_SECONDS / period), 1) == 0:
            full = np.unique(np.round(tracker.static_returns / _CELL))
            cells = [*cells[1 - _RUNNING :], full]
            values, counts = np.unique(np.concatenate(cells), return_counts=True)
            room.append(values[counts == _RUNNING])
        advance(1)

    ids, rows, positions = map(np.concatenate, zip(*sightings, strict=True))
    kept = np.flatnonzero(np.isin(ids, list(people)))
    kept = kept[np.lexsort((rows[kept], ids[kept]))]
    each = np.split(kept, np.flatnonzero(np.diff(ids[kept])) + 1)
    walks = [Walk(times[rows[own]], positions[own]) for own in each if len(own)]
    return ScanFindings(walks, _CELL * np.unique(np.concatenate(room)))


def _walks_on(seen: Walk, is_clear: Array, period: float) -> bool:
    """Whether a track walks on for a while, in full view and clear of the room.

    The ghosts of a lidar that moves flicker, hop, and keep to the walls.
    """
    is_steady = len(seen.times) * period >= _SEEN_SHARE * np.ptp(seen.times) >= _SEEN_SHARE * _STROLL_SECONDS
    if is_steady and is_clear.mean() >= 1 / 2 and _span(seen.positions[is_clear]) >= _STROLL_METRES:
        return True
    covered = np.concatenate([[0], np.cumsum(np.abs(np.diff(seen.positions)))])
    first = np.arange(len(covered))
    for seconds, metres in _STRETCHES:
        last = np.searchsorted(seen.times, seen.times + seconds) - 1
        gained = np.abs(seen.positions[last] - seen.positions)
        detour = covered[last] - covered - gained
        in_view = (last - first) * period >= _SEEN_SHARE * (seen.times[last] - seen.times)
        if (in_view & is_clear & is_clear[last] & (last - first >= _LEAST_SCANS) & (gained - detour >= metres)).any():
            return True
    return False


def _span(positions: Array) -> float:
    return float(np.hypot(np.ptp(positions.real), np.ptp(positions.imag))) if len(positions) else 0.0


def _smoothed(walk: Walk, period: float) -> Walk:
    even = np.linspace(walk.times[0], walk.times[-1], round(np.ptp(walk.times) / period) + 1)
    window = min(round(_SMOOTHING_SECONDS / period) | 1, len(even) - 1 | 1)
    if not 3 <= window <= len(even):
        return walk
    positions = np.interp(even, *walk)
    x, y = savgol_filter([positions.real, positions.imag], window, 1)
    return Walk(walk.times, np.interp(walk.times, even, x + 1j * y))


#: Scans are matched against one, until the lidar is this many metres or radians from where it took that.
_KEY_METRES, _KEY_RADIANS = 0.3, 0.2
#: Metres within which two returns agree.
_AGREES = 0.05
#: A lidar that stands has moved only if that makes this much more of its returns agree. A door or a trolley does not.
_CLEAR_GAIN = 0.15
_WELL_PLACED = 0.8
#: With nothing else to go by, whatever is this many metres wide has to serve as a wall.
_LANDMARK = 0.3


def with_own_motion(scans: Scans) -> Scans:
    """The scans, a row for each time and all at one pose, moved to where they fit each other. The first stays put."""
    scans = scans._replace(origins=scans.origins.copy(), first_angles=scans.first_angles.copy())
    origins, angles, key = scans.origins, scans.first_angles, scans.only(slice(0, 1))
    for row in range(1, len(origins)):
        origins[row], angles[row] = origins[row - 1], angles[row - 1]
        before, last = (scans.only(slice(at, at + 1)) for at in (max(row - 2, 0), row - 1))
        best = scans.only(slice(row, row + 1))
        agreement, is_standing = _agreement(best, key), last.stands_as(before)
        if is_standing and agreement > _WELL_PLACED:
            continue
        moving_on = best._replace(
            origins=2 * last.origins - before.origins, first_angles=2 * last.first_angles - before.first_angles
        )
        agreement += _CLEAR_GAIN * is_standing
        for guess in (best,) if is_standing else (best, moving_on):
            fitted = _fitted(guess, key)
            if (found := _agreement(fitted, key)) > agreement:
                best, agreement = fitted, found
        origins[row], angles[row] = best.origins[0], best.first_angles[0]
        is_far = abs(origins[row] - key.origins[0]) > _KEY_METRES
        if is_far or angle_between(best.first_angles, key.first_angles)[0] > _KEY_RADIANS or agreement < 0.5:
            key = best
    return scans


def _fitted(scan: Scans, key: Scans) -> Scans:
    pieces = cut(scan)
    is_wall = pieces.widths > _LANDMARK
    shifts = align(pieces, scan.origins, key, is_wall, is_wall)
    if shifts is None:
        return scan
    origins = shifts.of(np.zeros(1, dtype=np.int64), scan.origins)
    return scan._replace(origins=origins, first_angles=scan.first_angles + np.angle(shifts.turns))


def _agreement(scan: Scans, key: Scans) -> float:
    """Of the returns that lie on a beam of `key` that had a return, the share that agree with it."""
    points = cut(scan).points
    distances, beams = key.polar(np.zeros(len(points), dtype=np.int64), points)
    ranges: Array = key.ranges[0, np.clip(np.rint(beams).astype(np.int64), 0, key.beams - 1)]
    misfits = np.abs(ranges - distances)[ranges < np.inf]
    return float(np.mean(misfits < _AGREES)) if len(misfits) else 1.0
