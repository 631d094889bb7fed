"""One or several tables or bags of a site, as one set of tracks on one clock.

Files whose times follow one another keep them. Where clocks restart, each file is shifted by whole days until it lies
after the one before, so that it keeps its time of day and counts as a day of its own.
"""

import contextlib
import dataclasses
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import format_seconds, log
from deepdecs.io.bags import is_bag
from deepdecs.mobile.recordings.coverage import covered_floor, has_moved, joined_views, unlimited_views
from deepdecs.mobile.recordings.finding import Given, find_recordings, name_of
from deepdecs.mobile.recordings.from_table import table_samples
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.samples import PlacedScan, Samples, check_plausible
from deepdecs.mobile.recordings.times import by_day, is_dated, joined, within_hours, without
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import DAY_SECONDS, HOUR_SECONDS, Tracks, Views, Watch, periods_with_people

#: An id that comes back after this long belongs to someone new.
_REUSE_SECONDS = 60.0
#: Samples of one id at one time that lie further apart than this are not repeats of one another.
_REPEAT_METRES = 0.5
_MAX_CLASH_SHARE = 0.02


class Session(NamedTuple):
    """The last six fields are as in `Samples`."""

    path: Path
    tracks: Tracks
    outages: Sequence[tuple[float, float]]
    room: Array
    sensor: Mapping[str, float]
    has_time_of_day: bool
    scans: Sequence[PlacedScan]
    views: Views | None


def read_session(path: Path, options: TrackOptions) -> Session:
    samples = _sorted_samples(path, options)
    people, returns = _people(samples)
    if len(returns) > len(people) / 4:
        raise InputError(
            f"{path}: a person's samples are often more than {_REUSE_SECONDS:g} s apart. If the times are frames or "
            f"milliseconds, say how many make a second with {option('rate')}"
        )
    _check_repeats(path, samples)
    tracks = Tracks.of(samples.times, people, samples.positions)
    if not samples.sensor:  # a sensor that describes itself leaves no doubt about its units
        check_plausible(path, tracks, options)
    if len(returns):
        log.warning(
            f"{path}: an id comes back after more than {_REUSE_SECONDS:g} s {len(returns):,} time(s), such as "
            f"'{samples.names[samples.ids[returns[0]]]}' at time {samples.times[returns[0]]:.3f}; "
            "each is taken as someone new"
        )
    if has_moved(samples.views):
        log.warning(
            f"{path}: the sensor moved while it recorded, so each leg is driven at a time when it was in view. "
            "The prediction says nothing of places that it never saw for that long"
        )
    return Session(path, tracks, *(getattr(samples, name) for name in Session._fields[2:]))


def _sorted_samples(path: Path, options: TrackOptions) -> Samples:
    """In order of id and then time."""
    if is_bag(path):
        from deepdecs.mobile.recordings.from_bag import bag_samples  # SciPy's rotations are slow to import

        kind, read, misplaced = "bag", bag_samples, options.given("rate", "columns", "dates")
    else:
        kind, read, misplaced = (
            "table",
            table_samples,
            options.given("topic", "frame", "odom", "sensor_pose", "min_score"),
        )
    if misplaced:
        raise InputError(f"{path}: is read as a {kind}, which takes no {option(misplaced[0])}")
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is refused by name
        samples = read(path, options)
    order = np.lexsort((samples.times, samples.ids))
    return samples._replace(times=samples.times[order], ids=samples.ids[order], positions=samples.positions[order])


def _people(samples: Samples) -> tuple[Array, Array]:
    """Each sorted sample's person, and the samples at which an id passes to someone new."""
    same_id = np.diff(samples.ids) == 0
    comes_back = same_id & (np.diff(samples.times) > _REUSE_SECONDS)
    return np.concatenate([[0], np.cumsum(comes_back | ~same_id)]), np.flatnonzero(comes_back) + 1


def _check_repeats(path: Path, samples: Samples) -> None:
    """Repeated samples count as their mean, which is right only if they are of one person at one moment."""
    repeated = (np.diff(samples.ids) == 0) & (np.diff(samples.times) == 0)
    metres = np.abs(np.diff(samples.positions)) * repeated
    clashes, differing = np.count_nonzero(metres > _REPEAT_METRES), np.count_nonzero(metres)
    if not clashes and differing <= _MAX_CLASH_SHARE * len(metres):
        return
    worst = metres.argmax()
    message = (
        f"{path}: {differing:,} sample(s) put someone in two places at once, such as id "
        f"'{samples.names[samples.ids[worst]]}' at time {samples.times[worst]:.3f}, {metres[worst]:.3g} m apart. "
        "The times may have been rounded, or two people may share an id"
    )
    if clashes > _MAX_CLASH_SHARE * len(metres):
        raise InputError(f"{message}; check the file, and {option('columns')}")
    log.warning(f"{message}; the mean of the places is used")


#: Files that follow one another may overlap by this share of the shorter one.
_OVERLAP_SHARE = 0.02
#: A period is a stray if it is shorter than both this many seconds and this share of the longest.
_STRAY_SECONDS, _STRAY_SHARE = 600.0, 0.02


class Recording(NamedTuple):
    name: str
    paths: list[Path]
    tracks: Tracks  # with its `watch`
    notes: list[str]  # what was left out or assumed
    room: Array  # points on walls and furniture, if the recording shows them
    sensor: Mapping[str, float]  # what the first file says of its sensor
    scans: Sequence[PlacedScan] = ()

    @property
    def place(self) -> Path:
        """For messages."""
        return self.paths[0].parent / self.name


def read_recording(given: Given, options: TrackOptions, *, aloud: bool = True) -> Recording:
    """The notes are also warnings, unless the caller says them and so asks for them not `aloud`."""
    paths = find_recordings(given)
    name = name_of(paths)
    with _collected_warnings(paths, aloud=aloud) as notes:
        sessions = [read_session(path, options) for path in paths]
        if not any(has_moved(session.views) for session in sessions):
            sessions = [session._replace(views=None) for session in sessions]
        else:
            sessions = [one._replace(views=one.views or unlimited_views(one.tracks)) for one in sessions]
        room, sensor = np.concatenate([session.room for session in sessions]), sessions[0].sensor
        clocks = [_on_one_clock(group, options) for group in _by_clock(name, sessions)]
        scans = [scan for session in sessions for scan in session.scans[:: len(sessions)]]
        del sessions
        tracks = _end_to_end(name, [clock for clock in clocks if clock], options)
        watch = dataclasses.replace(tracks.watch, floor=covered_floor(name, tracks))
    return Recording(name, paths, dataclasses.replace(tracks, recorded=watch), notes, room, sensor, scans)


def _by_clock(name: str, sessions: list[Session]) -> list[list[Session]]:
    """The sessions in groups that share a clock."""
    spans = np.array([(one.tracks.first.min(), one.tracks.last.max()) for one in sessions])
    dated = [is_dated(span) for span in spans]
    ordered = spans[np.argsort(spans[:, 0])] if all(dated) else spans
    lengths = np.diff(ordered).ravel()
    overlaps = ordered[:-1, 1] - ordered[1:, 0] > _OVERLAP_SHARE * np.minimum(lengths[:-1], lengths[1:])
    if not overlaps.any() and len(set(dated)) == 1:
        return [sessions]
    if all(one.tracks.count == 1 for one in sessions):
        log.warning(f"{name}: each file holds one person, so took them all for one scene on one clock")
        return [[sessions[0]._replace(tracks=_together([one.tracks for one in sessions]))]]
    log.warning(
        f"{name}: their clocks start afresh or overlap, so they are laid end to end, each as a day of its own. "
        "If they are views of one time from several sensors, join them into one table instead"
    )
    if len({(len(one.tracks.times), one.tracks.positions.sum()) for one in sessions}) < len(sessions):
        log.warning(f"{name}: some are copies of one another, which makes the days look more alike than they are")
    return [[one] for one in sessions]


def _on_one_clock(sessions: list[Session], options: TrackOptions) -> Tracks | None:
    """With the people who are there in the periods that count. None if there are none."""
    name, tracks = name_of([one.path for one in sessions]), _together([one.tracks for one in sessions])
    periods = joined(np.concatenate([_recorded_periods(one) for one in sessions]))
    has_time_of_day = is_dated(periods) or np.ptp(periods) > DAY_SECONDS or all(one.has_time_of_day for one in sessions)
    if options.hours:
        if not has_time_of_day:
            raise InputError(f"{name}: its times tell no time of day, which {option('hours')} needs")
        whole, periods = np.diff(periods).sum(), within_hours(periods, options)
        clock = options.timezone or "the recording's own clock, which for stamps is UTC"
        left_out = format_seconds(whole - np.diff(periods).sum())
        log.warning(f"{name}: left out {left_out} outside the hours {', '.join(options.hours)} by {clock}")
    if not len(periods):
        return None
    watch = by_day(periods, tracks.first, name, options)
    period = watch.period_of(tracks.last)
    present = (tracks.last >= watch.periods[period, 0]) & (tracks.first <= watch.periods[period, 1])
    if not present.any():
        return None
    views = joined_views([(one.views, 0) for one in sessions if one.views])
    watch = dataclasses.replace(watch, midnights=watch.midnights if has_time_of_day else None, views=views)
    return dataclasses.replace(tracks if present.all() else tracks.only(present), recorded=watch)


def _recorded_periods(session: Session) -> Array:
    path, periods = session.path, periods_with_people(session.tracks.first, session.tracks.last)
    lengths = np.diff(periods).ravel()
    strays = lengths < min(_STRAY_SECONDS, _STRAY_SHARE * lengths.max())
    if strays.any():
        log.warning(
            f"{path}: left out {strays.sum():,} short stretch(es) that lie hours from all else, "
            f"the first at time {periods[strays][0, 0]:.3f}"
        )
    periods = periods[~strays]
    if len(periods) > 1:
        log.warning(
            f"{path}: nobody is seen in {len(periods) - 1:,} long gap(s), the first from time {periods[0, 1]:.3f} to "
            f"{periods[1, 0]:.3f}. Those {format_seconds(np.ptp(periods) - np.diff(periods).sum())} do not count"
        )
    heard = without(periods, session.outages)
    if len(heard) and (silent := np.diff(periods).sum() - np.diff(heard).sum()) > 0:
        log.warning(f"{path}: the sensor sent nothing for {format_seconds(silent)}, which do not count")
        return heard
    return periods


def _end_to_end(name: str, clocks: list[Tracks], options: TrackOptions) -> Tracks:
    if not clocks:
        raise InputError(f"{name}: nobody is seen within {option('hours')}; if need be, give {option('timezone')}")
    shifts, end = [0.0], clocks[0].last.max()
    for tracks in clocks[1:]:
        shifts.append(DAY_SECONDS * math.ceil((end + 8 * HOUR_SECONDS - tracks.first.min()) / DAY_SECONDS))
        end = tracks.last.max() + shifts[-1]
    watches = [tracks.watch for tracks in clocks]
    days_before = np.cumsum([0, *(len(one.day_names) for one in watches)])
    midnights = [one.midnights for one in watches if one.midnights is not None]
    names = [day for one in watches for day in one.day_names]
    watch = Watch(
        np.concatenate([one.periods + shift for one, shift in zip(watches, shifts, strict=True)]),
        np.concatenate([one.days + before for one, before in zip(watches, days_before, strict=False)]),
        names if len(set(names)) == len(names) else [f"{day} ({number})" for number, day in enumerate(names, 1)],
        np.concatenate(midnights) if len(midnights) == len(watches) else None,
        views=joined_views([(one.views, shift) for one, shift in zip(watches, shifts, strict=True) if one.views]),
    )
    return dataclasses.replace(_together(clocks, shifts), recorded=watch)


def _together(parts: Sequence[Tracks], shifts: Sequence[float] | None = None) -> Tracks:
    """Nobody is in two of them, whatever their ids were."""
    if len(parts) == 1:
        return parts[0]
    people_before = np.cumsum([0, *(part.count for part in parts)])
    return Tracks(
        np.concatenate([part.times + (shifts[number] if shifts else 0) for number, part in enumerate(parts)]),
        np.concatenate([part.people + people_before[number] for number, part in enumerate(parts)]),
        np.concatenate([part.positions for part in parts]),
    )


@contextlib.contextmanager
def _collected_warnings(paths: Sequence[Path], *, aloud: bool) -> Iterator[list[str]]:
    """Gives a list that holds the notes afterwards. They name files without their folders, as a bundle may."""
    warnings: list[str] = []
    notes: list[str] = []

    def hold_back(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            warnings.append(record.getMessage())
        return record.levelno != logging.WARNING

    disabled, level = log.disabled, log.level
    log.disabled = False  # the notes are part of the result, whether or not anyone listens
    log.setLevel(min(log.getEffectiveLevel(), logging.WARNING))
    log.addFilter(hold_back)
    try:
        yield notes
    except InputError:
        aloud = True  # they may explain it
        raise
    finally:
        log.removeFilter(hold_back)
        log.setLevel(level)
        log.disabled = disabled
        notes += _merged([_without_folders(warning, paths) for warning in warnings])
        for note in notes if aloud else ():
            log.warning(note)


def _without_folders(warning: str, paths: Sequence[Path]) -> str:
    path = next((path for path in paths if warning.startswith((f"{path}:", f"{path}/"))), None)
    return warning if path is None else path.resolve().name + warning.removeprefix(str(path))


def _merged(warnings: list[str]) -> list[str]:
    """Those that differ only in their file and their numbers become one."""
    alike: dict[str, list[str]] = {}
    for warning in warnings:
        alike.setdefault(re.sub(r"\d[\d,.]*", "", warning.partition(": ")[2] or warning), []).append(warning)
    return [first + (f" (and likewise {len(rest)} more time(s))" if rest else "") for first, *rest in alike.values()]
