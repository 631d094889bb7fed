"""The periods in which one clock's recording counts, and the working day of each.

A working day need not end at midnight: a site may work at night, or its stamps may be another zone's. So days are
parted at the time of day when least is recorded.
"""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.watch import DAY_SECONDS, Watch

#: Later times count from 1970.
_DATED_SECONDS = 5e8
_SLOTS = 96  # of the clock's dial
_QUIET_SLOTS = 13
#: A day with less than this share of the longest one's time is the edge of its neighbour.
_SLIVER_SHARE = 0.1


def is_dated(times: Array) -> bool:
    return bool(np.median(times) > _DATED_SECONDS)


def without(periods: Array, gaps: Sequence[tuple[float, float]] | Array) -> Array:
    """`periods` (n, 2) less `gaps`."""
    for start, end in gaps:
        before = np.column_stack([periods[:, 0], np.minimum(periods[:, 1], start)])
        after = np.column_stack([np.maximum(periods[:, 0], end), periods[:, 1]])
        both = np.stack([before, after], axis=1).reshape(-1, 2)
        periods = both[both[:, 1] > both[:, 0]]
    return periods


def joined(periods: Array) -> Array:
    """In order, with those that overlap as one."""
    periods = periods[np.argsort(periods[:, 0])]
    ends = np.maximum.accumulate(periods[:, 1])
    gaps = np.flatnonzero(periods[1:, 0] > ends[:-1])
    return np.column_stack([periods[np.append(0, gaps + 1), 0], ends[np.append(gaps, -1)]])


def within_hours(periods: Array, options: TrackOptions) -> Array:
    shifts = options.shifts()
    days = np.unique([day + back for period in periods for day in _days_of(period) for back in (-2, -1, 0, 1)])
    local = (days[:, None, None] * DAY_SECONDS + np.array(shifts)).reshape(-1, 2)
    working = joined(local - _offsets(local.mean(axis=1), options)[:, None])
    return without(periods, np.concatenate([[-np.inf], working.ravel(), [np.inf]]).reshape(-1, 2))


def by_day(periods: Array, arrivals: Array, name: str, options: TrackOptions) -> Watch:
    """`arrivals` are the times at which people came. Days with no date are called after `name`."""
    dawn = _quietest_time_of_day(periods, arrivals)
    dawns = [dawn + day * DAY_SECONDS for period in periods - dawn for day in _days_of(period)[1:]]
    periods = without(periods, [(time, time) for time in dawns])
    middles = periods.mean(axis=1)
    numbers, days = np.unique((middles - dawn) // DAY_SECONDS, return_inverse=True)
    seconds = np.bincount(days, np.diff(periods).ravel())
    full = np.flatnonzero(seconds >= _SLIVER_SHARE * seconds.max())
    days = np.abs(numbers[days, None] - numbers[full]).argmin(axis=1)

    offsets = _offsets(middles, options)
    if is_dated(middles):
        centres = [
            np.average(middles[days == day], weights=np.diff(periods)[days == day, 0]) for day in range(len(full))
        ]
        names = [datetime.fromtimestamp(centre, options.zone()).date().isoformat() for centre in centres]
    else:
        names = [f"{name}, day {number + 1}" for number in range(len(full))] if len(full) > 1 else [name]
    return Watch(periods, days, names, midnights=-offsets)


def _days_of(period: Array) -> range:
    return range(int(period[0] // DAY_SECONDS), int(period[1] // DAY_SECONDS) + 1)


def _offsets(times: Array, options: TrackOptions) -> Array:
    """The seconds by which the site's clocks are ahead at each of the times."""
    if not (options.timezone and is_dated(times)):
        return np.zeros(len(times))
    ahead = (datetime.fromtimestamp(time, options.zone()).utcoffset() for time in times)
    return np.array([offset.total_seconds() if offset else 0.0 for offset in ahead])


def _quietest_time_of_day(periods: Array, arrivals: Array) -> float:
    """The middle of the longest stretch that is never recorded, or else of the hours when the fewest people come."""
    slot_seconds, recorded = DAY_SECONDS / _SLOTS, np.zeros(_SLOTS, dtype=bool)
    for start, end in (periods // slot_seconds).astype(np.int64):
        recorded[np.arange(start, min(end + 1, start + _SLOTS)) % _SLOTS] = True
    slots = np.flatnonzero(recorded)
    gaps = np.diff(slots, append=slots[0] + _SLOTS)
    if gaps.max() > 1:
        return float((slots[gaps.argmax()] + (gaps.max() + 1) / 2) * slot_seconds)
    people = np.bincount((arrivals // slot_seconds).astype(np.int64) % _SLOTS, minlength=_SLOTS)
    around = np.convolve(np.tile(people, 3), np.ones(_QUIET_SLOTS), "same")[_SLOTS : 2 * _SLOTS]
    return float(around.argmin() * slot_seconds)
