"""One or several recordings of a site, as one crowd on one clock.

Files whose times follow one another keep them. Where clocks start afresh, each file is moved by whole days until it
lies after the one before, so that it keeps its time of day and counts as a day of its own.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import log
from deepdecs.mobile.recordings import calendar
from deepdecs.mobile.recordings.finding import Given, find_recordings, name_of
from deepdecs.mobile.recordings.floor import seen_floor, share_seen
from deepdecs.mobile.recordings.notes import noting
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.session import Session, read_session
from deepdecs.wording import spelt_seconds
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.area import Area
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.watch import DAY_SECONDS, HOUR_SECONDS, Floor, Watch, periods_with_people

#: Files that follow one another may overlap by this share of the shorter one.
_OVERLAP_SHARE = 0.02
#: A period is a stray if it is shorter than both this many seconds and this share of the longest.
_STRAY_SECONDS, _STRAY_SHARE = 600.0, 0.02
#: Legs keep to where people were seen if that is less than this share of the box around them.
_LEAST_SEEN_SHARE = 0.7
#: Fewer people say nothing of where the sensor saw.
_LEAST_PEOPLE = 20


class Recording(NamedTuple):
    name: str
    paths: list[Path]
    tracks: Tracks  # with its `watch`
    notes: list[str]  # what was left out or assumed
    room: Array  # points on walls and furniture, if the recording shows them
    sensor: Mapping[str, float]  # what the first file says of its sensor

    @property
    def place(self) -> Path:
        """For messages."""
        return self.paths[0].parent / self.name


def read_recording(given: Given, options: TrackOptions, *, aloud: bool = True) -> Recording:
    """The notes are also warnings, unless the caller says them and so asks for them not `aloud`."""
    paths = find_recordings(given)
    name = name_of(paths)
    with noting(paths, aloud=aloud) as notes:
        sessions = [read_session(path, options) for path in paths]
        room, sensor = np.concatenate([session.room for session in sessions]), sessions[0].sensor
        clocks = [_on_one_clock(group, options) for group in _by_clock(name, sessions)]
        del sessions
        tracks = _end_to_end(name, [clock for clock in clocks if clock], options)
        watch = dataclasses.replace(tracks.watch, floor=_floor(name, tracks))
    return Recording(name, paths, dataclasses.replace(tracks, recorded=watch), notes, room, sensor)


def _by_clock(name: str, sessions: list[Session]) -> list[list[Session]]:
    """The sessions in groups that share a clock."""
    spans = np.array([(one.tracks.first.min(), one.tracks.last.max()) for one in sessions])
    dated = [calendar.is_dated(span) for span in spans]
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
    periods = calendar.joined(np.concatenate([_recorded_periods(one) for one in sessions]))
    tells_time = (
        calendar.is_dated(periods) or np.ptp(periods) > DAY_SECONDS or all(one.tells_time_of_day for one in sessions)
    )
    if options.hours:
        if not tells_time:
            raise InputError(f"{name}: its times tell no time of day, which {option('hours')} needs")
        whole, periods = np.diff(periods).sum(), calendar.within_hours(periods, options)
        clock = options.timezone or "the recording's own clock, which for stamps is UTC"
        left_out = spelt_seconds(whole - np.diff(periods).sum())
        log.warning(f"{name}: left out {left_out} outside the hours {', '.join(options.hours)} by {clock}")
    if not len(periods):
        return None
    watch = calendar.by_day(periods, tracks.first, name, options)
    period = watch.period_of(tracks.last)
    present = (tracks.last >= watch.periods[period, 0]) & (tracks.first <= watch.periods[period, 1])
    if not present.any():
        return None
    watch = watch if tells_time else dataclasses.replace(watch, midnights=None)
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
            f"{periods[1, 0]:.3f}. Those {spelt_seconds(np.ptp(periods) - np.diff(periods).sum())} do not count"
        )
    heard = calendar.without(periods, session.outages)
    if len(heard) and (silent := np.diff(periods).sum() - np.diff(heard).sum()) > 0:
        log.warning(f"{path}: the sensor sent nothing for {spelt_seconds(silent)}, which do not count")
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


def _floor(name: str, tracks: Tracks) -> Floor | None:
    if tracks.count < _LEAST_PEOPLE:
        return None
    area = Area.of(tracks)
    floor = seen_floor(tracks, area)
    if (share := share_seen(floor, area)) >= _LEAST_SEEN_SHARE:
        return None
    log.warning(
        f"{name}: people are seen in only {share:.0%} of the box around them, as when a sensor covers part of a site. "
        "Legs are drawn only there, and the prediction says nothing of the rest"
    )
    return floor
