"""People's paths. A person moves straight between their samples, and exists from the first to the last.

Throughout `scene`, points and vectors in the plane are complex numbers: x + iy.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.watch import Watch, periods_with_people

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
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) + (starts - (np.cumsum(sizes) - sizes))[owners]
