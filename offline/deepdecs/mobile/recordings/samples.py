"""Samples as a file holds them, and how they become people."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.association import Associator

#: Without ids, someone who goes undetected for this long, or for this many frames if that is longer, has left.
_COAST_SECONDS, _COAST_FRAMES = 1.0, 2.5
_NOISE_METRES = 0.05
_MAX_PEOPLE_AT_ONCE = 1000
_MAX_SECONDS, _MAX_METRES = 1e11, 1e8


class Samples(NamedTuple):
    """In any order, in seconds and metres. The first three fields are (samples,), and `ids` count into `names`."""

    times: Array
    ids: Array
    positions: Array
    names: list[str]
    outages: Sequence[tuple[float, float]] = ()  # from and to when the sensor is known to have sent nothing
    room: Array = np.zeros(0, dtype=complex)  # points on walls and furniture
    sensor: Mapping[str, float] = MappingProxyType({})  # what the file says of its sensor
    tells_time_of_day: bool = False  # although its times do not count from 1970


class NobodySeen(InputError):
    """The sensor worked, and the site was empty. That is an answer for `inspect`, and no recording for a study."""

    def __init__(self, message: str, room: Array | None = None) -> None:
        super().__init__(message)
        self.room = np.zeros(0, dtype=complex) if room is None else room


def check_sizes(path: Path | str, times: Array, x: Array, y: Array) -> None:
    """Refuse values that are too large to be meant, or to compute with."""
    for values, limit, unit in ((times, _MAX_SECONDS, "s"), (x, _MAX_METRES, "m"), (y, _MAX_METRES, "m")):
        largest = np.abs(values).max()
        if not largest <= limit:
            raise InputError(f"{path}: holds a value of {largest:g} {unit}, past the limit of {limit:g}")


def associated(path: Path, times: Array, positions: Array) -> Samples:
    """Samples that came without ids, matched from frame to frame as on the robot."""
    times, x, y = np.unique(np.column_stack([times, positions.real, positions.imag]), axis=0).T
    positions = x + 1j * y
    frames, starts, sizes = np.unique(times, return_index=True, return_counts=True)
    if sizes.max() > _MAX_PEOPLE_AT_ONCE:
        raise InputError(f"{path}: {sizes.max():,} people at one time are past the limit of {_MAX_PEOPLE_AT_ONCE:,}")
    period = float(np.median(np.diff(frames))) if len(frames) > 1 else 0.0
    associator = Associator(coast=max(_COAST_SECONDS, _COAST_FRAMES * period), noise=_NOISE_METRES)
    ids = np.zeros(len(times), dtype=np.int64)
    for time, start, stop in zip(frames, starts, starts + sizes, strict=True):
        ids[start:stop] = associator.assign(time, positions[start:stop])
    return Samples(times, ids, positions, [str(person) for person in range(ids.max() + 1)])
