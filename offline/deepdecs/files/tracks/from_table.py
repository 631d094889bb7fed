"""Samples from a CSV or whitespace table."""

import math
import re
import unicodedata
from array import array
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.files.tables import Table
from deepdecs.files.tracks.clock import has_no_hour, is_moment, read_moment
from deepdecs.files.tracks.columns import Layout, find_layout
from deepdecs.files.tracks.names import counts_frames, is_in_pixels, metres_per_unit, ticks_per_second
from deepdecs.files.tracks.options import TrackOptions, option
from deepdecs.files.tracks.samples import Samples, associated, check_sizes
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

#: What trackers and spreadsheets write where someone was not seen.
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"}
#: Seconds since 1970 lie in this range from 2001 to 2096, which tells them from milliseconds and the like.
_EPOCH_SECONDS = (1e9, 4e9)
_DAY_SECONDS = 86_400
_ETH_SAMPLE_SECONDS = 0.4


def table_samples(path: Path, options: TrackOptions) -> Samples:
    """Units come from the options, or else from the columns' names, or else are seconds and metres."""
    table = Table(path, gaps=True)
    layout = find_layout(table, options.columns)
    rows = _Rows(table, layout)
    header = table.header or [""] * table.width
    if rows.are_moments:
        times = _from_moments(path, np.frombuffer(rows.times).reshape(-1, 2), rows.first_time, options)
    else:
        times = _from_numbers(path, np.frombuffer(rows.times), header[layout.time], options)
    x, y = (
        np.frombuffer(values) * _metres_per_unit(path, header[column], options)
        for values, column in ((rows.x, layout.x), (rows.y, layout.y))
    )
    check_sizes(path, times, x, y)
    if layout.id is None:
        log.warning(f"{path}: has no column of ids, so people are told apart by place")
        return associated(path, times, x + 1j * y)
    spellings = [_plain(name) for name in rows.ids_by_name]
    names, ids = np.unique(np.array(spellings, dtype=object), return_inverse=True)
    return Samples(times, ids[np.frombuffer(rows.ids, dtype=np.int64)], x + 1j * y, list(names))


def _plain(name: str) -> str:
    """One spelling for ids that look alike: 7 and 7.0, or names with different kinds of space."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFKC", name).split()))


class _Rows:
    """The table's values, packed as they are read. For dates, `times` has both readings of `read_moment`."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._layout = table, layout
        self.times, self.x, self.y, self.ids = array("d"), array("d"), array("d"), array("q")
        self.ids_by_name: dict[str, int] = {}
        self.first_time, self.are_moments = "", False
        first_gap = gaps = 0
        for line, cells in table.rows():
            if cells[layout.x].lower() in _MISSING or cells[layout.y].lower() in _MISSING:
                first_gap, gaps = first_gap or line, gaps + 1
            else:
                self._add(line, cells)
        if not self.x:
            raise InputError(f"{table.path}: no row has both an x and a y")
        if gaps:
            log.warning(f"{table.path}: left out {gaps:,} row(s) with no x or y, the first on line {first_gap}")

    def _add(self, line: int, cells: list[str]) -> None:
        table, layout = self._table, self._layout
        time = cells[layout.time] if layout.date is None else f"{cells[layout.date]} {cells[layout.time]}"
        if not self.x:
            self.first_time, self.are_moments = time, is_moment(time)
        if self.are_moments:
            readings = read_moment(time)
            if all(map(math.isnan, readings)):
                raise InputError(f"{table.place(line, layout.time)}: '{time}' is no time like '{self.first_time}'")
            self.times.extend(readings)
        elif layout.nanoseconds is None:
            self.times.extend(table.numbers(line, cells, [layout.time]))
        else:
            seconds, nanoseconds = table.numbers(line, cells, [layout.time, layout.nanoseconds])
            self.times.append(seconds + nanoseconds / 1e9)
        x, y = table.numbers(line, cells, [layout.x, layout.y])
        self.x.append(x)
        self.y.append(y)
        if layout.id is not None:
            name = cells[layout.id]
            if name not in self.ids_by_name and name.lower() in _MISSING:
                raise InputError(f"{table.place(line, layout.id)}: the id is missing")
            self.ids.append(self.ids_by_name.setdefault(name, len(self.ids_by_name)))


def _from_moments(path: Path, readings: Array, example: str, options: TrackOptions) -> Array:
    """`readings` (samples, 2) are with the day first, and with the month first."""
    if options.rate is not None:
        raise InputError(f"{path}: its times, such as '{example}', need no {option('rate')}")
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
    undated = times < 2 * _DAY_SECONDS
    # A clock that has gone round shows values from nearly all of its dial.
    dial, turn = (3600, "the hour") if has_no_hour(example) else (_DAY_SECONDS, "midnight")
    if undated.any() and np.ptp(times) > 0.8 * dial:
        cause = f"may pass {turn}" if undated.all() else "have a date in some rows only"
        raise InputError(f"{path}: its times, such as '{example}', {cause}; give every row its date and hour")
    return np.asarray(times)


def _from_numbers(path: Path, ticks: Array, name: str, options: TrackOptions) -> Array:
    """Seconds, from frames or from any unit of time. `name` is the column's, or empty."""
    stated = options.rate or ticks_per_second(name)
    if stated:
        return ticks / stated
    are_whole = bool((ticks == np.floor(ticks)).all())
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


def _metres_per_unit(path: Path, name: str, options: TrackOptions) -> float:
    if options.unit is None and is_in_pixels(name):
        raise InputError(f"{path}: '{name}' is in pixels; give the metres in one pixel with {option('unit')}")
    return options.unit or metres_per_unit(name) or 1.0
