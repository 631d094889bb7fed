"""When and where a recorder watched. An empty site outside that is no evidence that the site was empty."""

from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array

HOUR_SECONDS, DAY_SECONDS = 3600, 86_400
#: Nobody comes for so long only if nothing was recorded: this many of the usual waits, within these bounds.
_LONG_WAITS, _LONG_SECONDS = 20, (HOUR_SECONDS, 6 * HOUR_SECONDS)


@dataclass(frozen=True, eq=False)
class Floor:
    """A grid of square cells, of which `seen` (along x, along y) marks those that the sensor covered."""

    corner: complex
    cell: float
    seen: Array

    def holds(self, points: Array) -> Array:
        at = (points - self.corner) / self.cell
        columns, rows = np.floor(at.real).astype(np.int64), np.floor(at.imag).astype(np.int64)
        inside = (columns >= 0) & (columns < self.seen.shape[0]) & (rows >= 0) & (rows < self.seen.shape[1])
        return np.asarray(inside & self.seen[columns * inside, rows * inside])


@dataclass(frozen=True, eq=False)
class Watch:
    """Periods in order of time, each within one working day."""

    periods: Array  # (periods, 2): from and to
    days: Array  # (periods,), counting into `day_names`
    day_names: list[str]
    #: (periods,): a time at which the period's clock read 00:00. None if the recording tells no time of day.
    midnights: Array | None = None
    floor: Floor | None = None  # None if it saw all of the site

    @property
    def seconds(self) -> float:
        return float(np.diff(self.periods).sum())

    def period_of(self, times: Array) -> Array:
        return np.asarray(np.maximum(np.searchsorted(self.periods[:, 0], times, side="right") - 1, 0))


def periods_with_people(first: Array, last: Array) -> Array:
    """(periods, 2): all the time from the first person to the last, less the nights and other long gaps."""
    order = np.argsort(first, kind="stable")
    arrivals, emptied = first[order], np.maximum.accumulate(last[order])
    waits = np.maximum(arrivals[1:] - emptied[:-1], 0)
    longest = np.clip(_LONG_WAITS * np.median(waits), *_LONG_SECONDS) if len(waits) else 0
    gaps = np.flatnonzero(waits > longest)
    return np.column_stack([arrivals[np.append(0, gaps + 1)], emptied[np.append(gaps, -1)]])
