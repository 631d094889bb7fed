"""A search's unit of work: evaluate some controllers, and keep those that improve the front."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.dominance import best_rows, strike_covered
from deepdecs.synthesis.results.requirements import Requirements
from deepdecs.synthesis.search.space import Space
from deepdecs.synthesis.search.thresholds import ThresholdJudge
from deepdecs_ros.arrays import Array

#: A front that is continuous, or not proven exact, is thinned to this many.
MAX_POINTS = 2000
#: Of a long horizon's steps: a rough estimate for every controller, and a closer one for those that it leaves.
_SCREENING_SHARES = (1 / 50, 1 / 12)


@dataclass(frozen=True)
class Archive:
    """The front so far, one column a point. While it is empty, `miss` is the nearest infeasible controller."""

    columns: Array  # (parameters, points)
    values: Array  # (queries, points)
    costs: Array  # (points, objectives), sorted by the first
    miss: tuple[float, Array, Array] | None = None  # shortfall, column, values
    evaluated: int = 0
    invalid: str = ""  # why some candidate was no controller

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def best_columns(self) -> Array:
        """(parameters, n): the front, or while there is none, the nearest miss."""
        return self.miss[1][:, None] if self.miss and not len(self) else self.columns

    def only(self, rows: Array) -> "Archive":
        return dataclasses.replace(
            self, columns=self.columns[:, rows], values=self.values[:, rows], costs=self.costs[rows]
        )

    def joined(self, other: "Archive") -> "Archive":
        """Of two equal points the one found first stays, so the result does not depend on how work was shared."""
        fresh = np.ones(len(other), dtype=bool)
        strike_covered(self.costs, other.costs, fresh)
        misses = [miss for miss in (self.miss, other.miss) if miss]
        books = (
            min(misses, key=lambda miss: miss[0], default=None),
            self.evaluated + other.evaluated,
            self.invalid or other.invalid,
        )
        if not fresh.any():
            return Archive(self.columns, self.values, self.costs, *books)
        other = other.only(fresh)
        columns, values = np.hstack([self.columns, other.columns]), np.hstack([self.values, other.values])
        costs = np.vstack([self.costs, other.costs])
        return Archive(columns, values, costs, *books).only(best_rows(costs))


@dataclass(frozen=True)
class Problem:
    """All that a worker needs to judge controllers."""

    evaluator: Evaluator
    requirements: Requirements
    space: Space
    thresholds: ThresholdJudge

    def empty(self) -> Archive:
        values = np.zeros((len(self.requirements.queries), 0))
        return Archive(np.zeros((len(self.space.defaults), 0)), values, self.requirements.costs(values))

    def valid(self, columns: Array) -> tuple[Array, str]:
        """Which columns are controllers of the space, and why one is not."""
        valid, reason = self.evaluator.valid(columns)
        return valid & self.space.within_limits(columns), reason

    def sift(self, columns: Array, front: Array, values: Array | None = None) -> Archive:
        """The feasible controllers among `columns` that no point of `front`, given as costs, covers."""
        count = columns.shape[1]
        if values is None and len(front) and self.evaluator.can_screen:
            columns = self._hopeful(columns, front)
            if not columns.shape[1]:
                return dataclasses.replace(self.empty(), evaluated=count)
        values = self.evaluator.values(columns) if values is None else values
        costs, alive = self.requirements.costs(values), self.requirements.may_be_feasible(values)
        strike_covered(front, costs, alive)
        validity, miss = self.evaluator.validity, None
        # Validity costs as much as the values, so it is asked only where the answer can matter.
        asked = np.flatnonzero(alive | (not len(front) or (validity is not None and validity.may_be_fatal)))
        valid, reason = self.valid(columns[:, asked]) if len(asked) else (alive[asked], "")
        alive[asked[~valid]] = False
        if self.requirements.constraints and alive.any():
            alive[alive] = self.thresholds.admits(columns[:, alive], values[:, alive])
        if not len(front) and not alive.any() and valid.any():
            shortfall = self.requirements.shortfall(values[:, asked[valid]])
            nearest = asked[valid][shortfall.argmin()]
            miss = (float(shortfall.min()), columns[:, nearest].copy(), values[:, nearest].copy())
        kept = np.flatnonzero(alive)
        return Archive(columns[:, kept], values[:, kept], costs[kept], miss, count, reason)

    def _hopeful(self, columns: Array, front: Array) -> Array:
        """Without those that a quick estimate proves to be covered by the front, or to break a constraint."""
        for share in _SCREENING_SHARES:
            if columns.shape[1]:
                ranges = self.evaluator.ranges(columns, share)
                alive = self.requirements.may_be_feasible(*ranges)
                strike_covered(front, np.minimum(*map(self.requirements.costs, ranges)), alive)
                columns = columns[:, alive]
        return columns
