"""Timestamps as seconds, and the recorded periods and working days that they span.

A date without a zone is UTC, so that every machine reads it alike. A site may work at night, so days are split at the
time of day when least is recorded.
"""

import functools
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import DAY_SECONDS, Watch

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d))?([.,](?P<fraction>\d+))?\s*(?P<half>[ap]m)?"
    r"\s*(z|utc|gmt)?((?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_DATE = r"(?P<date>(\d{1,4}|[a-z]{3,9})[-/. ](\d{1,2}|[a-z]{3,9})[-/., ] ?\d{1,4}|\d{8})"
_TIMESTAMP = re.compile(rf"({_DATE}(t|_|,? +))?{_TIME}", re.IGNORECASE | re.ASCII)


def is_date(text: str) -> bool:
    return re.fullmatch(_DATE, text, re.IGNORECASE) is not None and not text.isdigit()


def is_time_of_day(text: str) -> bool:
    return re.fullmatch(_TIME, text, re.IGNORECASE) is not None


def is_timestamp(text: str) -> bool:
    """Whether it is a time of day, with or without a date."""
    return _TIMESTAMP.fullmatch(text) is not None


def has_zone(text: str) -> bool:
    return re.search(r":\d\d([.,]\d+)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(:?\d\d)?)$", text, re.IGNORECASE) is not None


def has_no_hour(text: str) -> bool:
    """Whether it is minutes and seconds alone, like 12:34.5, which is what a spreadsheet leaves of a precise time."""
    return re.fullmatch(r"\d+:\d\d[.,]\d+", text) is not None


def parse_timestamp(text: str) -> tuple[float, float]:
    """Seconds since 1970, or since midnight if there is no date: if days come before months, and if after.

    The two differ only for a date such as 01/02/2024. A reading that is impossible is NaN.
    """
    found = _TIMESTAMP.fullmatch(text)
    if not found:
        return math.nan, math.nan
    seconds = _time_of_day(found)
    day_first, month_first = _midnights(found["date"]) if found["date"] else (0.0, 0.0)
    return day_first + seconds, month_first + seconds


def _time_of_day(found: re.Match[str]) -> float:
    hour, minute, second = int(found["hour"]), int(found["minute"]), int(found["second"] or 0)
    if found["fraction"] and not found["second"]:
        if not has_no_hour(found[0]):
            return math.nan
        hour, minute, second = 0, hour, minute
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].lower() == "pm" else 0)
    if hour > 24 or minute > 59 or second > 60:
        return math.nan
    zone = 3600 * int(found["zone_hours"] or 0) + 60 * int(found["zone_minutes"] or 0)
    fraction = float("0." + (found["fraction"] or "0"))
    return 3600 * hour + 60 * minute + second + fraction + (zone if found["sign"] == "-" else -zone)


@functools.lru_cache(maxsize=64)
def _midnights(date: str) -> tuple[float, float]:
    """When the date begins, in both readings of `parse_timestamp`."""
    first, second, third = (date[:4], date[4:6], date[6:]) if date.isdigit() else re.findall(r"[^-/., ]+", date)
    if first.isdigit() and len(first) == 4:
        return (_midnight(first, second, third),) * 2
    day_first, month_first = _midnight(third, second, first), _midnight(third, first, second)
    if second.isalpha() or "." in date:  # nobody who writes dots puts the month first
        return day_first, day_first
    return (month_first, month_first) if first.isalpha() else (day_first, month_first)


def _midnight(year: str, month: str, day: str) -> float:
    try:
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        return datetime(int(year) + (2000 if len(year) == 2 else 0), month_number, int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan


#: Later times count from 1970.
_DATED_SECONDS = 5e8
_SLOTS = 96  # in a day
_QUIET_SLOTS = 13
#: A day with less than this share of the longest one's time is the edge of its neighbour.
_MIN_DAY_SHARE = 0.1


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
    boundary = _quietest_time_of_day(periods, arrivals)
    boundaries = [boundary + day * DAY_SECONDS for period in periods - boundary for day in _days_of(period)[1:]]
    periods = without(periods, [(time, time) for time in boundaries])
    middles = periods.mean(axis=1)
    numbers, days = np.unique((middles - boundary) // DAY_SECONDS, return_inverse=True)
    seconds = np.bincount(days, np.diff(periods).ravel())
    full = np.flatnonzero(seconds >= _MIN_DAY_SHARE * seconds.max())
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
