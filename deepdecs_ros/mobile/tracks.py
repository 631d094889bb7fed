"""People's paths, and when and where they were recorded. An empty site outside that is no evidence of quiet.

A person moves straight between samples, and exists from the first to the last. Points are complex numbers, x + iy.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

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


VIEW_SECONDS, VIEW_SECTORS = 0.5, 120


class Views(NamedTuple):
    """What a sensor that moved could see, about every `VIEW_SECONDS`. The first four fields are (views,)."""

    times: Array  # rising
    origins: Array
    near: Array  # people were seen only between these distances
    far: Array
    #: (views, `VIEW_SECTORS`), anticlockwise from x: metres to a static obstacle, infinity for none, 0 out of view.
    ranges: Array

    def at(self, times: Array) -> Array:
        """The number of the view that is nearest to each time."""
        return np.asarray(np.searchsorted(self.times[:-1] + np.diff(self.times) / 2, times))

    def holds(self, times: Array, points: Array, margin: float) -> Array:
        """Whether each point was in sight at its time, and `margin` metres inside the sensor's range and sector."""
        views = self.at(times)
        offsets = points - self.origins[views]
        distances = np.abs(offsets)
        found = (distances >= self.near[views] + margin / 2) & (distances <= self.far[views] - margin)
        found &= np.abs(self.times[views] - times) <= VIEW_SECONDS
        views, distances, bearings = views[found], distances[found], np.angle(offsets[found])
        aside = np.arcsin(margin / np.maximum(distances, margin)) * np.array([[0], [-1], [1]])
        sectors = np.floor((bearings + aside) / math.tau * VIEW_SECTORS).astype(np.int64) % VIEW_SECTORS
        ranges = self.ranges[views, sectors]
        found[found] = (ranges[0] > distances) & (ranges > 0).all(axis=0)
        return np.asarray(found)


@dataclass(frozen=True, eq=False)
class Watch:
    """Periods in order of time, each within one working day."""

    periods: Array  # (periods, 2): from and to
    days: Array  # (periods,), counting into `day_names`
    day_names: list[str]
    #: (periods,): a time at which the period's clock read 00:00. None if the recording tells no time of day.
    midnights: Array | None = None
    floor: Floor | None = None  # None if it saw all of the site
    views: Views | None = None  # None if it saw the same all the time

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


#: Longer steps are cut up, so that all steps that overlap a time can be found from their starts.
LONGEST_STEP_SECONDS = 0.5


class Steps(NamedTuple):
    """The straight pieces of all paths, in order of their start. Each field is (steps,)."""

    start: Array
    end: Array
    origin: Array
    velocity: Array
    person: Array


@dataclass(frozen=True, eq=False)
class Tracks:
    """Samples in order of person and then time, each (samples,). People count from 0. Build it with `of`."""

    times: Array
    people: Array
    positions: Array
    recorded: Watch | None = None  # what the files tell beyond their samples

    @classmethod
    def of(cls, times: Array, ids: Array, positions: Array) -> "Tracks":
        """From samples in any order, with any ids. Samples of one person at one time count as their mean."""
        people = np.unique(ids, return_inverse=True)[1]
        order = np.lexsort((times, people))
        times, people = np.asarray(times, dtype=float)[order], people[order]
        is_new = np.ones(len(times), dtype=bool)
        is_new[1:] = (np.diff(times) > 0) | (np.diff(people) > 0)
        starts = np.flatnonzero(is_new)
        totals = np.add.reduceat(np.asarray(positions, dtype=complex)[order], starts)
        return cls(times[starts], people[starts], totals / np.diff(starts, append=len(times)))

    @functools.cached_property
    def bounds(self) -> Array:
        """(people + 1,): person p's samples are bounds[p]:bounds[p + 1]."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.people))])

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @property
    def first(self) -> Array:
        """(people,) times of appearing."""
        return np.asarray(self.times[self.bounds[:-1]])

    @property
    def last(self) -> Array:
        """(people,) times of leaving."""
        return np.asarray(self.times[self.bounds[1:] - 1])

    @functools.cached_property
    def watch(self) -> Watch:
        """When and where these people were looked for. By the samples alone, that is all of one day."""
        if self.recorded:
            return self.recorded
        periods = periods_with_people(self.first, self.last)
        return Watch(periods, np.zeros(len(periods), dtype=int), [""])

    def path(self, person: int) -> tuple[Array, Array]:
        """One person's times and positions."""
        samples = slice(self.bounds[person], self.bounds[person + 1])
        return self.times[samples], self.positions[samples]

    def only(self, kept: Array) -> "Tracks":
        """The people for whom `kept` (people,) is true, numbered anew."""
        samples = kept[self.people]
        people = (np.cumsum(kept) - 1)[self.people[samples]]
        return Tracks(self.times[samples], people, self.positions[samples], self.recorded)

    @functools.cached_property
    def steps(self) -> Steps:
        """Someone with a single sample makes one step that takes no time."""
        samples = np.arange(len(self.times))
        following = np.minimum(samples + 1, self.bounds[self.people + 1] - 1)
        begins = (following > samples) | (np.diff(self.bounds)[self.people] == 1)
        samples, following = samples[begins], following[begins]
        seconds = self.times[following] - self.times[samples]
        velocity = (self.positions[following] - self.positions[samples]) / np.where(seconds > 0, seconds, 1)

        pieces = np.maximum(np.ceil(seconds / LONGEST_STEP_SECONDS), 1).astype(int)
        step, piece = spread(np.zeros_like(pieces), pieces)
        piece_seconds = (seconds / pieces)[step]
        start = self.times[samples][step] + piece * piece_seconds
        origin = self.positions[samples][step] + velocity[step] * piece * piece_seconds
        fields = (start, start + piece_seconds, origin, velocity[step], self.people[samples][step])
        order = np.argsort(start, kind="stable")
        return Steps(*(field[order] for field in fields))


def spread(starts: Array, stops: Array) -> tuple[Array, Array]:
    """The ranges starts[i]:stops[i] laid end to end: each member's i, and the member itself."""
    sizes = np.maximum(stops - starts, 0)
    owners = np.arange(len(sizes)).repeat(sizes)
    return owners, np.arange(len(owners)) + (starts - (sizes.cumsum() - sizes))[owners]


class Area(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float

    @classmethod
    def of(cls, tracks: Tracks) -> "Area":
        """The box between the 1st and 99th percentiles of where people were."""
        (left, right), (bottom, top) = np.percentile([tracks.positions.real, tracks.positions.imag], [1, 99], axis=1).T
        return cls(float(left), float(bottom), float(right), float(top))

    def holds(self, points: Array) -> Array:
        inside_x = (self.left <= points.real) & (points.real <= self.right)
        return np.asarray(inside_x & (self.bottom <= points.imag) & (points.imag <= self.top))
