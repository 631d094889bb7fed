"""When a run's contacts happened: in which hour, and on which day."""

import numpy as np

from deepdecs.worlds.crowd.braking.results import Period
from deepdecs.worlds.crowd.braking.runs import Run
from deepdecs_ros.arrays import Array
from deepdecs_ros.worlds.crowd.outcomes import AT_FAULT_SPEED


def hours(picked: Run, never_waiting: Run) -> list[Period]:
    """From the start of the recording."""
    numbers = (_ready_times(picked) - picked.site.tracks.times.min()) // 3600
    return [_period(f"{hour:.0f}", numbers == hour, picked, never_waiting) for hour in np.unique(numbers)]


def _ready_times(run: Run) -> Array:
    return np.asarray(run.legs.ready * run.site.world.frame_seconds)


def _period(name: str, legs: Array, *runs: Run) -> Period:
    return Period(name, int(legs.sum()), *(int((run.outcomes.impact[legs] > AT_FAULT_SPEED).sum()) for run in runs))
