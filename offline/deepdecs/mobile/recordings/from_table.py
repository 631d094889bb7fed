"""Samples from a CSV or whitespace table."""

from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.tables import Table
from deepdecs.mobile.recordings import companions, preamble
from deepdecs.mobile.recordings.clock import has_no_hour, has_zone
from deepdecs.mobile.recordings.columns import find_layouts
from deepdecs.mobile.recordings.names import counts_frames, is_in_pixels, metres_per_unit, ticks_per_second
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.rows import read_rows
from deepdecs.mobile.recordings.samples import Samples, associated, check_sizes
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.watch import DAY_SECONDS

#: Seconds since 1970 lie in this range from 2001 to 2096, which tells them from milliseconds and the like.
_EPOCH_SECONDS = (1e9, 4e9)
_ETH_SAMPLE_SECONDS = 0.4


def table_samples(path: Path, options: TrackOptions) -> Samples:
    """Units come from the options, or else from the columns' names or the comments, or else are seconds and metres."""
    table = Table(path, gaps=True)
    layouts = find_layouts(table, options.columns)
    rows, layout = read_rows(table, layouts, options), next(iter(layouts.values()))
    header = table.header or [""] * table.width
    are_moments = rows.times.ndim == 2
    if are_moments:
        times = _from_moments(path, rows.times, rows.first_time, options)
    else:
        times = _from_numbers(table, rows.times, header[layout.time], options)
    x = rows.positions.real * _metres_per_unit(table, header[layout.x], options)
    y = rows.positions.imag * _metres_per_unit(table, header[layout.y], options)
    check_sizes(path, times, x, y)
    times = _sessions_apart(path, times, rows.sessions)
    if layout.id is None and "" in layouts:
        log.warning(f"{path}: has no column of ids, so people are told apart by place")
        return associated(path, times, x + 1j * y)._replace(tells_time_of_day=are_moments)
    names, ids = np.unique(np.array(rows.names, dtype=object), return_inverse=True)
    return Samples(times, ids[rows.ids], x + 1j * y, list(names), tells_time_of_day=are_moments)


def _sessions_apart(path: Path, times: Array, sessions: Array) -> Array:
    """Sessions whose clocks start afresh are moved by whole days, or else they would be one crowd, far too dense."""
    if not sessions.any():
        return times
    sessions = np.unique(sessions, return_inverse=True)[1]
    first, last = np.full(sessions.max() + 1, np.inf), np.full(sessions.max() + 1, -np.inf)
    np.minimum.at(first, sessions, times)
    np.maximum.at(last, sessions, times)
    if (np.sort(first)[1:] >= np.sort(last)[:-1]).all():
        return times
    log.warning(
        f"{path}: the times of its {len(first):,} sessions overlap, so they are laid end to end, each as a day of its "
        "own. If they are views of one time, remove the column that names them"
    )
    return np.asarray(times + sessions * DAY_SECONDS * (1.5 * np.ptp(times) // DAY_SECONDS + 1))


def _from_moments(path: Path, readings: Array, example: str, options: TrackOptions) -> Array:
    """`readings` (samples, 2) are with the day first, and with the month first."""
    if options.rate is not None:
        raise InputError(f"{path}: its times, such as '{example}', need no {option('rate')}")
    if options.timezone and not has_zone(example):
        raise InputError(f"{path}: its times, such as '{example}', are local already and need no {option('timezone')}")
    orders = dict(zip(("day_first", "month_first"), readings.T, strict=True))
    allowed = [orders[options.dates]] if options.dates else orders.values()
    possible = [times for times in allowed if not np.isnan(times).any()]
    if not possible:
        raise InputError(f"{path}: not all of its dates are written {options.dates or 'in one order'}")
    times = possible[0]
    if not np.array_equal(times, possible[-1]):
        raise InputError(
            f"{path}: '{example}' may have the day or the month first; "
            f"say which with {option('dates', 'day_first|month_first')}"
        )
    undated = times < 2 * DAY_SECONDS
    # A clock that has gone round shows values from nearly all of its dial.
    dial, turn = (3600, "the hour") if has_no_hour(example) else (DAY_SECONDS, "midnight")
    if undated.any() and np.ptp(times) > 0.8 * dial:
        cause = f"may pass {turn}" if undated.all() else "have a date in some rows only"
        raise InputError(f"{path}: its times, such as '{example}', {cause}; give every row its date and hour")
    return np.asarray(times)


def _from_numbers(table: Table, ticks: Array, name: str, options: TrackOptions) -> Array:
    """Seconds, from frames or from any unit of time. `name` is the column's, or empty."""
    stated = options.rate or ticks_per_second(name)
    if stated:
        return ticks / stated
    are_whole = bool((ticks == np.floor(ticks)).all())
    path = table.path
    might_be_frames = counts_frames(name) or (are_whole and not name)
    if might_be_frames and (rate := preamble.frame_rate(table) or companions.frame_rate(path)):
        return ticks / rate
    if not counts_frames(name):
        for per_second in (1.0, 1e3, 1e6, 1e9):
            if _EPOCH_SECONDS[0] <= np.median(ticks) / per_second <= _EPOCH_SECONDS[1]:
                return ticks / per_second
        if not are_whole:
            return ticks
        if name:
            log.warning(f"{path}: took the whole numbers in '{name}' as seconds; if not, give {option('rate')}")
            return ticks
    message = f"{path}: its times look like frame numbers; give the frames a second with {option('rate', 'N')}"
    if name:
        raise InputError(message)
    apart = np.diff(np.unique(ticks))
    stride = float(np.median(apart)) if len(apart) else 1.0
    raise InputError(
        f"{message}. Samples are {stride:g} apart: if that is {_ETH_SAMPLE_SECONDS} s, as in the ETH and UCY files, "
        f"N is {stride / _ETH_SAMPLE_SECONDS:g}. For seconds N is 1"
    )


def _metres_per_unit(table: Table, name: str, options: TrackOptions) -> float:
    if options.unit is None and is_in_pixels(name):
        raise InputError(f"{table.path}: '{name}' is in pixels; give the metres in one pixel with {option('unit')}")
    return options.unit or metres_per_unit(name) or preamble.unit(table) or 1.0
