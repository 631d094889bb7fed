"""When a run's contacts happened: in which hour, and on which day."""

import numpy as np

from deepdecs.mobile.braking.runs import Run
from deepdecs.mobile.results import Period
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.watch import HOUR_SECONDS
from deepdecs_ros.mobile.world import AT_FAULT_SPEED

_HOURS_IN_A_DAY = 24


def hours(picked: Run, never_waiting: Run) -> list[Period]:
    """Of the day if the recording tells the time of day, and else from the start of each day's recording."""
    watch, times = picked.site.tracks.watch, _ready_times(picked)
    periods = watch.period_of(times)
    if watch.midnights is None:
        first_period_of_the_day = np.searchsorted(watch.days, watch.days[periods])
        numbers = np.maximum(times - watch.periods[first_period_of_the_day, 0], 0) // HOUR_SECONDS
    else:
        numbers = (times - watch.midnights[periods]) // HOUR_SECONDS % _HOURS_IN_A_DAY
    return [_period(f"{hour:.0f}", numbers == hour, picked, never_waiting) for hour in np.unique(numbers)]


def days(picked: Run, never_waiting: Run) -> list[Period]:
    watch = picked.site.tracks.watch
    numbers = watch.days[watch.period_of(_ready_times(picked))]
    return [_period(watch.day_names[day], numbers == day, picked, never_waiting) for day in np.unique(numbers)]


def _ready_times(run: Run) -> Array:
    return np.asarray(run.legs.ready * run.site.world.frame_seconds)


def _period(name: str, legs: Array, *runs: Run) -> Period:
    return Period(name, int(legs.sum()), *(int((run.outcomes.impact[legs] > AT_FAULT_SPEED).sum()) for run in runs))
