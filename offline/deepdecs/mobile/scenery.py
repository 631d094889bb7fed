"""What a validation tells of the crowd itself, whichever robot drove."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.tracks import Tracks

_UNLIKE_FACTOR = 1.5
_MAX_PATHS, _POINTS_PER_PATH = 150, 30


def crowding_notes(bundle: Bundle, here: float) -> list[str]:
    """The commonest reason why a prediction fails on another day. `here` is how many people a look sees."""
    measured = bundle.crowding.mean if bundle.crowding else None
    if measured is None or max(here, measured) <= _UNLIKE_FACTOR * min(here, measured):
        return []
    return [
        f"this crowd is {'busier' if here > measured else 'quieter'} than the one that the prediction is for: "
        f"a look sees {here:.2g} people on average, against {measured:.2g}"
    ]


def some_paths(tracks: Tracks) -> list[list[list[float]]]:
    paths = [tracks.path(person)[1] for person in _evenly(np.arange(tracks.count), _MAX_PATHS)]
    return [as_rows(_evenly(path, _POINTS_PER_PATH)) for path in paths]


def _evenly(values: Array, most: int) -> Array:
    places = np.linspace(0, len(values) - 1, min(most, len(values))).astype(int)
    return np.asarray(values[np.unique(places)])


def as_rows(points: Array) -> list[list[float]]:
    return list(np.column_stack([points.real, points.imag]).round(2).tolist())
