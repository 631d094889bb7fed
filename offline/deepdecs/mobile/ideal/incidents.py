"""Where a run's contacts happened, and a few of them in full, for the report to draw."""

import numpy as np

from deepdecs.mobile.results import Incident, Trace
from deepdecs.mobile.scenery import as_rows
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.mobile.tracks import Tracks

_MAX_PLACES, _MAX_INCIDENTS = 2000, 6
_POINTS_PER_PATH = 30
_SECONDS_BEFORE, _SECONDS_AFTER = 5.0, 1.0


def contact_places(run: IdealRun, times: Array) -> list[list[float]]:
    """Where the robot was at each leg's first contact. `times` is one of the run's contact times."""
    looks = _first_contacts(run, times)[:_MAX_PLACES]
    return as_rows(_robot_at(run, looks, times[looks]))


def incidents(run: IdealRun) -> list[Incident]:
    """The first few in order of leg, which is a random order."""
    tracks, times, found = run.site.tracks, run.driving_contact_times, []
    for look in _first_contacts(run, times)[:_MAX_INCIDENTS]:
        leg, time = int(run.looks.leg[look]), float(times[look])
        of_leg = np.flatnonzero(run.looks.leg == leg)
        robot_times = np.append(run.looks.time[of_leg], run.moves.end[of_leg[-1]])
        robot = _trace(robot_times, np.append(run.looks.position[of_leg], run.ends[of_leg[-1]]))

        start, end = time - _SECONDS_BEFORE, time + _SECONDS_AFTER
        about = np.flatnonzero((tracks.first <= end) & (tracks.last >= start))
        present = (tracks.first[about] <= time + 1e-6) & (tracks.last[about] >= time - 1e-6)
        places = np.array([np.interp(time, *tracks.path(person)) for person in about.tolist()])
        distances = np.where(present, np.abs(places - _robot_at(run, look, time)), np.inf)
        people = [_stretch(tracks, person, start, end) for person in about[np.argsort(distances)]]
        found.append(Incident(leg, time, as_rows(run.legs.targets[[leg]])[0], robot, people))
    return found


def _first_contacts(run: IdealRun, times: Array) -> Array:
    looks = np.flatnonzero(np.isfinite(times))
    return np.asarray(looks[np.diff(run.looks.leg[looks], prepend=-1) > 0])


def _robot_at(run: IdealRun, looks: Array, times: Array | float) -> Array:
    moves = run.moves
    seconds = np.minimum(times, moves.end[looks]) - moves.start[looks]
    return np.asarray(moves.origin[looks] + moves.velocity[looks] * seconds)


def _stretch(tracks: Tracks, person: int, start: float, end: float) -> Trace:
    times, positions = tracks.path(person)
    moments = np.linspace(max(start, times[0]), min(end, times[-1]), _POINTS_PER_PATH)
    return _trace(moments, np.interp(moments, times, positions))


def _trace(times: Array, points: Array) -> Trace:
    return list(np.column_stack([times, points.real, points.imag]).round(3).tolist())
