"""Samples from a CSV or whitespace table, without the rows that show no person."""

import math
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.tables import Table
from deepdecs.mobile.recordings.columns import (
    CLASS_NAMES,
    SESSION_NAMES,
    Flag,
    Layout,
    RowStatus,
    column_named,
    counts_frames,
    find_layouts,
    is_in_pixels,
    metres_per_unit,
    plain_id,
    rate_in_comments,
    ticks_per_second,
    unit_in_comments,
)
from deepdecs.mobile.recordings.finding import classes_by_id, rate_in_metadata
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.samples import Samples, associated, check_sizes
from deepdecs.mobile.recordings.times import has_no_hour, has_zone, is_timestamp, parse_timestamp
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.sources.base import Selection
from deepdecs_ros.mobile.tracks import DAY_SECONDS

#: Seconds since 1970 lie in this range from 2001 to 2096, which tells them from milliseconds and the like.
_EPOCH_SECONDS = (1e9, 4e9)
_ETH_SAMPLE_SECONDS = 0.4


def table_samples(path: Path, options: TrackOptions) -> Samples:
    """Units come from the options, or else from the columns' names or the comments, or else are seconds and metres."""
    table = Table(path, gaps=True)
    layouts = find_layouts(table, options.columns)
    rows, layout = read_rows(table, layouts, options), next(iter(layouts.values()))
    header = table.header or [""] * table.width
    are_timestamps = rows.times.ndim == 2
    if are_timestamps:
        times = _from_timestamps(path, rows.times, rows.first_time, options)
    else:
        times = _from_numbers(table, rows.times, header[layout.time], options)
    x = rows.positions.real * _metres_per_unit(table, header[layout.x], options)
    y = rows.positions.imag * _metres_per_unit(table, header[layout.y], options)
    check_sizes(path, times, x, y)
    times = _sessions_apart(path, times, rows.sessions)
    if layout.id is None and "" in layouts:
        log.warning(f"{path}: has no column of ids, so people are told apart by place")
        return associated(path, times, x + 1j * y)._replace(has_time_of_day=are_timestamps)
    names, ids = np.unique(np.array(rows.names, dtype=object), return_inverse=True)
    return Samples(times, ids[rows.ids], x + 1j * y, list(names), has_time_of_day=are_timestamps)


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


def _from_timestamps(path: Path, readings: Array, example: str, options: TrackOptions) -> Array:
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
    # A clock that has gone round shows values from nearly all of its range.
    period, turn = (3600, "the hour") if has_no_hour(example) else (DAY_SECONDS, "midnight")
    if undated.any() and np.ptp(times) > 0.8 * period:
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
    if might_be_frames and (rate := rate_in_comments(table) or rate_in_metadata(path)):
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
    return options.unit or metres_per_unit(name) or unit_in_comments(table) or 1.0


#: What trackers and spreadsheets write where someone was not seen.
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "\\n", "none", "nil", "missing", "?", "-", "--"}
#: A place stands for "not seen" if people get there and back in steps of this many times their usual one.
_SENTINEL_STEPS = 5.0


class TableRows(NamedTuple):
    """`ids` count into `names`. Without a column of ids, all are 0."""

    times: Array  # (rows,), or for dates (rows, 2): both readings of `parse_timestamp`
    positions: Array  # (rows,)
    ids: Array  # (rows,)
    names: list[str]
    first_time: str  # as it is written
    sessions: Array  # (rows,), numbered from 0

    def only(self, kept: Array) -> "TableRows":
        times, positions, ids, sessions = (one[kept] for one in (self.times, self.positions, self.ids, self.sessions))
        return self._replace(times=times, positions=positions, ids=ids, sessions=sessions)


def read_rows(table: Table, layouts: dict[str, Layout], options: TrackOptions) -> TableRows:
    """`layouts` are by person in a table with columns for each, and otherwise one, named ""."""
    used = {column for layout in layouts.values() for column in layout}
    names = [(column, name) for column, name in enumerate(table.header or []) if column not in used]
    flags = [flag for flag in (Flag(*one) for one in names) if flag.is_flag and "" in layouts]
    stated = next(iter(layouts.values())).object_class
    class_column = _class_column(table, used) if stated is None else stated
    session_column = column_named(table.header, SESSION_NAMES)
    session_column = None if session_column in used else session_column
    is_plain = "" in layouts and not flags and class_column is None
    rows = _plain_rows(table, layouts[""], session_column) if is_plain else None
    reader = _Reader(table, layouts, flags, class_column, session_column)
    rows = rows or reader.read()

    kept = np.ones(len(rows.ids), dtype=bool)
    if class_column is not None:
        where = f"column {table.column_name(class_column)}"
        kept = _are_people(table, where, np.array(reader.classes), list(reader.class_numbers), options)
    elif beside := classes_by_id(table.path):
        kept = _are_people(table, beside[0], rows.ids, [beside[1].get(name, "") for name in rows.names], options)
    elif options.classes and "" not in layouts:
        kept = _are_people(table, "the columns' names", rows.ids, rows.names, options)
    elif options.classes:
        raise InputError(
            f"{table.path}: has no column such as `class` or `type` for {option('classes')}; "
            f"give it as a fifth entry of {option('columns')}"
        )
    if any(reader.guessed):
        kept &= ~_predicted_rows(table, rows, np.array(reader.guessed, dtype=bool))
    rows = rows.only(kept)
    if not len(rows.ids):
        raise InputError(f"{table.path}: no row shows a person who was seen")
    return _without_sentinels(table, rows)


def _class_column(table: Table, used: set[int | None]) -> int | None:
    """By a cell such as `pedestrian`, or else by its name."""
    for column in (column for column in range(table.width) if column not in used):
        if any(_is_pedestrian(cells[column]) for _, cells in table.sample if column < len(cells)):
            return column
    named = column_named(table.header, CLASS_NAMES)
    return None if named in used else named


def _plain_rows(table: Table, layout: Layout, session_column: int | None) -> TableRows | None:
    """The quick path, for a table of nothing but numbers whose ids are whole ones."""
    if layout.id is None or any(column is not None for column in layout[4:]):
        return None
    ids = (plain_id(cells[layout.id]) for _, cells in table.sample if layout.id < len(cells))
    values = table.plain_numbers() if all(name.isdecimal() and name == str(int(name)) for name in ids) else None
    if values is None:
        return None
    numbers, ids_of_rows = np.unique(values[:, layout.id], return_inverse=True)
    if (numbers % 1).any() or np.abs(numbers).max() > 2**52:
        return None
    positions = values[:, layout.x] + 1j * values[:, layout.y]
    names, sessions = [str(int(number)) for number in numbers], np.zeros_like(ids_of_rows)
    if session_column is not None:
        sessions = np.unique(values[:, session_column], return_inverse=True)[1]
    return TableRows(values[:, layout.time], positions, ids_of_rows, names, "", sessions)


class _Reader:
    """Packs the values as they are read. `classes` and `guessed` have an entry for each row that `read` gives."""

    def __init__(
        self,
        table: Table,
        layouts: dict[str, Layout],
        flags: list[Flag],
        class_column: int | None,
        session_column: int | None,
    ) -> None:
        self._table, self._layouts, self._flags, self._class_column = table, layouts, flags, class_column
        self._times, self._places, self._ids = array("d"), array("d"), array("q")
        self._id_numbers: dict[str, int] = {}
        self._session_column, self._sessions = session_column, array("q")
        self._session_numbers: dict[str, int] = {}
        self._first_time, self._are_timestamps = "", False
        self.classes, self.guessed = array("q"), array("b")
        self.class_numbers: dict[str, int] = {}

    def read(self) -> TableRows:
        table, first_gap, gaps, lost = self._table, 0, 0, Counter[str]()
        needed = 1 + max(column or 0 for column in next(iter(self._layouts.values())))
        for line, cells in table.ragged_rows(needed):
            statuses = [flag.status(cells[flag.column]) for flag in self._flags]
            if RowStatus.LOST in statuses:
                lost[self._flags[statuses.index(RowStatus.LOST)].name] += 1
                continue
            for name, layout in self._layouts.items():
                if cells[layout.x].lower() not in _MISSING and cells[layout.y].lower() not in _MISSING:
                    self._add(line, cells, layout, name)
                    self.guessed.append(RowStatus.PREDICTED in statuses)
                elif not name:  # someone with columns of their own is just away
                    first_gap, gaps = first_gap or line, gaps + 1
        if not self._ids:
            raise InputError(f"{table.path}: no row has both an x and a y" + (" and is not lost" if lost else ""))
        if gaps:
            log.warning(f"{table.path}: left out {gaps:,} row(s) with no x or y, the first on line {first_gap}")
        for name, count in lost.items():
            log.warning(f"{table.path}: left out {count:,} row(s) that column '{name}' marks as not seen")
        times = np.frombuffer(self._times).reshape((-1, 2) if self._are_timestamps else -1)
        positions, names = np.frombuffer(self._places, dtype=complex), list(map(plain_id, self._id_numbers))
        return TableRows(times, positions, np.array(self._ids), names, self._first_time, np.array(self._sessions))

    def _add(self, line: int, cells: list[str], layout: Layout, name: str) -> None:
        table = self._table
        self._add_time(line, cells, layout)
        x, y = table.numbers(line, cells, [layout.x, layout.y])
        if layout.far_x is not None and layout.far_y is not None:
            far_x, far_y = table.numbers(line, cells, [layout.far_x, layout.far_y])
            x, y = (x + far_x) / 2, (y + far_y) / 2
        self._places.extend((x, y))
        if layout.id is not None:
            name = cells[layout.id]
            if name not in self._id_numbers and name.lower() in _MISSING:
                raise InputError(f"{table.place(line, layout.id)}: the id is missing")
        self._ids.append(self._id_numbers.setdefault(name, len(self._id_numbers)))
        session = "" if self._session_column is None else cells[self._session_column]
        self._sessions.append(self._session_numbers.setdefault(session, len(self._session_numbers)))
        if self._class_column is not None:
            self.classes.append(self.class_numbers.setdefault(cells[self._class_column], len(self.class_numbers)))

    def _add_time(self, line: int, cells: list[str], layout: Layout) -> None:
        table = self._table
        time = cells[layout.time] if layout.date is None else f"{cells[layout.date]} {cells[layout.time]}"
        if not self._ids:
            self._first_time, self._are_timestamps = time, is_timestamp(time)
        if self._are_timestamps:
            readings = parse_timestamp(time)
            if all(map(math.isnan, readings)):
                raise InputError(f"{table.place(line, layout.time)}: '{time}' is no time like '{self._first_time}'")
            self._times.extend(readings)
        elif layout.nanoseconds is None:
            self._times.extend(table.numbers(line, cells, [layout.time]))
        else:
            seconds, nanoseconds = table.numbers(line, cells, [layout.time, layout.nanoseconds])
            self._times.append(seconds + nanoseconds / 1e9)


def _are_people(table: Table, where: str, numbers: Array, classes: list[str], options: TrackOptions) -> Array:
    """(rows,). Each row's class is `classes[number]`."""
    counts, classes = Counter[str](), [plain_id(name) for name in classes]
    for name, count in zip(classes, np.bincount(numbers, minlength=len(classes)).tolist(), strict=True):
        counts[name] += count
    taken = _person_classes(table.path, where, counts, options.classes)
    return np.array([name in taken for name in classes])[numbers]


def _predicted_rows(table: Table, rows: TableRows, guessed: Array) -> Array:
    """Which rows to leave out. Where most are guesses, as between key frames, those between sightings stay."""
    left_out, which = guessed, "guessed"
    if guessed.mean() > 0.5:
        times = _sortable(rows)
        first, last = np.full(len(rows.names), np.inf), np.full(len(rows.names), -np.inf)
        np.minimum.at(first, rows.ids[~guessed], times[~guessed])
        np.maximum.at(last, rows.ids[~guessed], times[~guessed])
        left_out, which = (times < first[rows.ids]) | (times > last[rows.ids]), "guessed, before or after any sighting"
    if left_out.any():
        log.warning(f"{table.path}: left out {np.count_nonzero(left_out):,} row(s) that are marked as {which}")
    return left_out


def _without_sentinels(table: Table, rows: TableRows) -> TableRows:
    """Some loggers write (0, 0), (-1, -1) or (-999, -999) for someone who is not seen. Nobody walks to such a place."""
    x, y = rows.positions.real, rows.positions.imag
    values, counts = np.unique(x[(x == y) & (x % 1 == 0)], return_counts=True)
    if not len(values) or counts.max() < 2:
        return rows
    mark = values[counts.argmax()]
    marked, order = (x == mark) & (y == mark), np.lexsort((_sortable(rows), rows.ids))
    is_step, steps = np.diff(rows.ids[order]) == 0, np.abs(np.diff(rows.positions[order]))
    to_or_from, ordinary = steps[is_step & np.diff(marked[order])], steps[is_step & ~marked[order][1:] & (steps > 0)]
    if not (len(to_or_from) and len(ordinary) and np.median(to_or_from) > _SENTINEL_STEPS * np.median(ordinary)):
        return rows
    log.warning(f"{table.path}: took ({mark:g}, {mark:g}) to mean not seen, and left out {counts.max():,} such row(s)")
    return rows.only(~marked)


def _sortable(rows: TableRows) -> Array:
    return rows.times if rows.times.ndim == 1 else np.asarray(np.fmin(*rows.times.T))


_PEDESTRIAN = re.compile("pedestrians?|peds?|persons?|people|humans?", re.IGNORECASE)
#: Traffic, where a file tells it from pedestrians.
_CYCLIST = re.compile("(bi|tri|motor)?(cycle|cyclist|bike|biker)s?|e?scooter|skater|moped", re.IGNORECASE)
_MAX_LISTED = 8
#: A column with more numbers than this is no list of classes.
_MAX_CLASS_NUMBERS = 20


def _is_pedestrian(name: str) -> bool:
    return _PEDESTRIAN.fullmatch(name) is not None


def _person_classes(path: Path, where: str, rows: Counter[str], wanted: Collection[str] | None) -> set[str]:
    """The classes that count, of those in `rows`. Unless some are `wanted`, a name that may mean a person does."""
    selection, has_pedestrians = Selection([plain_id(name) for name in wanted or ()]), any(map(_is_pedestrian, rows))

    def is_person(written: str) -> bool:
        name = unicodedata.normalize("NFKC", written)
        if wanted:
            return selection.takes(name, 0)
        words = re.findall(r"[^\W_]+", name)
        if any(map(_is_pedestrian, words)):
            return True
        is_traffic = has_pedestrians and any(map(_CYCLIST.fullmatch, words))
        return not is_traffic and all(selection.takes(word, 0) for word in [name, *words[-1:]])

    taken = set(filter(is_person, rows))
    remedy = f"name the classes that count with {option('classes')}"
    if not wanted and 1 < len(taken) <= _MAX_CLASS_NUMBERS and all(name.lstrip("-").isdigit() for name in taken):
        raise InputError(f"{path}: {where} holds the numbers {_listed(taken)}, and any may mean people; {remedy}")
    if not taken:
        raise InputError(f"{path}: {where} holds only {_listed(rows)}; {remedy}")
    if left_out := set(rows) - taken:
        count = sum(rows[name] for name in left_out)
        message = f"{path}: by {where}, took {_listed(taken)} and left out {count:,} row(s) of {_listed(left_out)}"
        log.warning(message if wanted else f"{message}; to choose otherwise, {remedy}")
    elif len(taken) > 1 and not wanted:
        log.warning(f"{path}: took all of {_listed(taken)} in {where} for people; if some are not, {remedy}")
    return taken


def _listed(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in sorted(names)[:_MAX_LISTED]) + (", …" if len(names) > _MAX_LISTED else "")
