"""Position samples as a file holds them, and checks that they move like people, which catch wrong units."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import log
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.line_tracker import Associator
from deepdecs_ros.mobile.tracks import Tracks, Views

#: Without ids, someone who goes undetected for this long, or for this many frames if that is longer, has left.
_COAST_SECONDS, _COAST_FRAMES = 1.0, 2.5
_NOISE_METRES = 0.05
_MAX_PEOPLE_AT_ONCE = 1000
_MAX_SECONDS, _MAX_METRES = 1e11, 1e8


class PlacedScan(NamedTuple):
    """A scan in a fixed frame."""

    origin: complex  # of the lidar
    bearings: Array  # (beams,) radians in that frame, in the order of the sweep
    ranges: Array  # (beams,) metres; infinity where the beam met nothing, and 0 or NaN where it is invalid


class Samples(NamedTuple):
    """In any order, in seconds and metres. The first three fields are (samples,), and `ids` count into `names`."""

    times: Array
    ids: Array
    positions: Array
    names: list[str]
    outages: Sequence[tuple[float, float]] = ()  # from and to when the sensor is known to have sent nothing
    room: Array = np.zeros(0, dtype=complex)  # points on walls and furniture
    sensor: Mapping[str, float] = MappingProxyType({})  # what the file says of its sensor
    has_time_of_day: bool = False  # although its times do not count from 1970
    scans: Sequence[PlacedScan] = ()  # evenly spaced ones, to map the walls from
    views: Views | None = None  # of a sensor whose pose is known


class NoDetections(InputError):
    """The sensor worked, and the site was empty. That is an answer for `inspect`, and no recording for a study."""

    def __init__(self, message: str, room: Array | None = None) -> None:
        super().__init__(message)
        self.room = np.zeros(0, dtype=complex) if room is None else room


def check_sizes(path: Path | str, times: Array, x: Array, y: Array) -> None:
    """Refuse values that are too large to be meant, or to compute with."""
    for values, limit, unit in ((times, _MAX_SECONDS, "s"), (x, _MAX_METRES, "m"), (y, _MAX_METRES, "m")):
        largest = np.abs(values).max()
        if not largest <= limit:
            raise InputError(f"{path}: holds a value of {largest:g} {unit}, past the limit of {limit:g}")


def associated(path: Path, times: Array, positions: Array) -> Samples:
    """Samples that came without ids, matched from frame to frame as on the robot."""
    times, x, y = np.unique(np.column_stack([times, positions.real, positions.imag]), axis=0).T
    positions = x + 1j * y
    frames, starts, sizes = np.unique(times, return_index=True, return_counts=True)
    if sizes.max() > _MAX_PEOPLE_AT_ONCE:
        raise InputError(f"{path}: {sizes.max():,} people at one time are past the limit of {_MAX_PEOPLE_AT_ONCE:,}")
    period = float(np.median(np.diff(frames))) if len(frames) > 1 else 0.0
    associator = Associator(coast=max(_COAST_SECONDS, _COAST_FRAMES * period), noise=_NOISE_METRES)
    ids = np.zeros(len(times), dtype=np.int64)
    for time, start, stop in zip(frames, starts, starts + sizes, strict=True):
        ids[start:stop] = associator.assign(time, positions[start:stop])
    return Samples(times, ids, positions, [str(person) for person in range(ids.max() + 1)])


_WALKING_SPEED = 1.4
#: Speeds in m/s. Outside the first range a recording gets a warning, and outside the second it is refused.
_USUAL_SPEED, _POSSIBLE_SPEED = (0.5, 2.4), (0.25, 4.0)
#: Past this, it is refused even if its unit was stated.
_ABSURD_SPEED = 10.0
_LONGEST_SAMPLE_SECONDS = 5.0
#: A step of this many metres at this many times the usual speed is no step that anybody takes.
_JUMP_METRES, _JUMP_FACTOR = 2.0, 8.0
_MAX_JUMP_SHARE = 0.05
_SITE_METRES = 1000.0


def check_plausible(path: Path, tracks: Tracks, options: TrackOptions) -> None:
    """Raise, or only warn if the user has stated the unit that is in doubt."""
    is_step = np.diff(tracks.people) == 0
    if not is_step.any():
        raise InputError(
            f"{path}: nobody is seen at two different times, so nobody moves; check the ids, and {option('columns')}"
        )
    seconds, metres = np.diff(tracks.times)[is_step], np.abs(np.diff(tracks.positions))[is_step]
    if np.median(seconds) > _LONGEST_SAMPLE_SECONDS:
        _warn_or_raise(
            f"{path}: a person's samples are {np.median(seconds):.3g} s apart, too far to follow them. If the times "
            f"are frames or milliseconds, say how many make a second with {option('rate')}",
            refuse=options.rate is None,
        )
    speed = _check_speed(path, tracks, options)
    jumps = (metres > _JUMP_METRES) & (metres > _JUMP_FACTOR * max(speed, _WALKING_SPEED) * seconds)
    if jumps.any():
        worst = np.flatnonzero(jumps)[metres[jumps].argmax()]
        _warn_or_raise(
            f"{path}: {jumps.sum():,} of {len(jumps):,} steps are jumps, such as {metres[worst]:.3g} m in "
            f"{seconds[worst]:.3g} s at time {tracks.times[:-1][is_step][worst]:.3f}. The ids may pass from one "
            "person to another",
            refuse=jumps.mean() > _MAX_JUMP_SHARE,
        )
    _check_site(path, tracks, options)


def _check_site(path: Path, tracks: Tracks, options: TrackOptions) -> None:
    """Legs lie anywhere in the box around the samples, so a far place that stands for nobody spreads them thin."""
    moves = (np.diff(tracks.people) == 0) & (np.diff(tracks.positions) != 0)
    if moves.any() and _box_side(tracks.positions) > 3 * _box_side(tracks.positions[1:][moves]) + 10:
        far = tracks.positions[np.abs(tracks.positions - tracks.positions[1:][moves].mean()).argmax()]
        raise InputError(
            f"{path}: many samples lie still, far from everyone who moves, such as at ({far.real:g}, {far.imag:g}). "
            "If that stands for nobody, leave those samples out"
        )
    extent = _box_side(tracks.positions)
    if extent > _SITE_METRES and options.unit is None:
        log.warning(f"{path}: the site is {extent:,.0f} m across; if x and y are not metres, give {option('unit')}")


def _box_side(positions: Array) -> float:
    """The longer side of the box between the 1st and 99th percentiles."""
    return float(max(np.ptp(np.percentile(values, [1, 99])) for values in (positions.real, positions.imag)))


def _check_speed(path: Path, tracks: Tracks, options: TrackOptions) -> float:
    """Too fast is judged by the middle person, and too slow by the fast ones, since many may sit still."""
    speeds = _walking_speeds(tracks)
    middle, fast = np.percentile(speeds, [50, 90])
    remedy = f"give the metres in one unit with {option('unit')}"
    # ETH's best-known copy counts 15 frames a second where the other files of its kind count 25.
    if options.rate and _USUAL_SPEED[1] < middle <= _POSSIBLE_SPEED[1]:
        log.warning(
            f"{path}: people move at {middle:.1f} m/s, where a walk is about {_WALKING_SPEED}. Check {option('rate')}: "
            f"about {options.rate * _WALKING_SPEED / middle:.0f} in place of {options.rate:g} would make it a walk. "
            f"If x and y are not metres, {remedy}"
        )
    elif middle > _USUAL_SPEED[1]:
        _warn_or_raise(
            f"{path}: people move at {middle:,.1f} m/s, where a walk is about {_WALKING_SPEED}. If x and y are in "
            f"{_likely_unit(middle)}, {remedy}. Otherwise check the times, and {option('rate')}",
            refuse=middle > (_ABSURD_SPEED if options.unit else _POSSIBLE_SPEED[1]),
        )
    elif fast < _USUAL_SPEED[0]:
        _warn_or_raise(
            f"{path}: even the faster people move at {fast:.2g} m/s, where a walk is about {_WALKING_SPEED}. If the "
            f"times are frames or milliseconds, say how many make a second with {option('rate')}. Otherwise {remedy}, "
            "which is 1 for metres; degrees of latitude need projecting first",
            refuse=fast < _POSSIBLE_SPEED[0] and options.unit is None,
        )
    return float(middle)


def _walking_speeds(tracks: Tracks) -> Array:
    """For each person who is seen twice, the speed that they exceed a quarter of the time.

    It is measured over a second or more, so that a tracker's jitter does not count as walking.
    """
    times, people = tracks.times, tracks.people
    starts = np.flatnonzero(np.diff(people) == 0)
    # With everyone's times laid end to end, one search finds each sample's successor a second later.
    on_one_line = (np.cumsum(tracks.last - tracks.first + 2) - tracks.last)[people] + times
    later = np.minimum(np.searchsorted(on_one_line, on_one_line[starts] + 1.0), tracks.bounds[people[starts] + 1] - 1)
    speeds = np.abs(tracks.positions[later] - tracks.positions[starts]) / np.maximum(times[later] - times[starts], 1e-9)
    counts = np.bincount(people[starts])
    ranks = np.cumsum(counts) - counts + counts * 3 // 4
    return np.asarray(speeds[np.lexsort((speeds, people[starts]))][ranks[counts > 0]])


def _likely_unit(speed: float) -> str:
    ratio = speed / _WALKING_SPEED
    if ratio > 400:
        return "millimetres (0.001) or pixels"
    if ratio > 50:
        return "centimetres (0.01) or pixels"
    return "pixels" if ratio > 5 else "feet (0.3048) or pixels"


def _warn_or_raise(message: str, *, refuse: bool | np.bool_) -> None:
    if refuse:
        raise InputError(message)
    log.warning(message)
