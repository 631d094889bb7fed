"""A synthesis problem as the solvers see it: options to choose among, and costs to minimise.

A discrete axis has all its values as options. A *mixable* axis has only its corners, such as 0 and 1 for a
probability, and any mixture of those is a value too. A controller is then a vector of *shares* (options,), in which
the options of one axis are adjacent and sum to 1.
"""

import math
import time
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from deepdecs.model.language.expressions import Expression, is_literal
from deepdecs.synthesis.results.requirements import Requirements
from deepdecs.synthesis.search.space import Space
from deepdecs_ros.arrays import Array

#: An axis with more values than this is solved as a continuous one, and its mixtures are rounded to its values.
_MAX_LISTED = 512


class Unsuitable(Exception):
    """The problem lacks the structure that a solver needs, or is too large for it."""


def check_time(deadline: float) -> None:
    """Raises Unsuitable after the deadline, so that a large model's structure cannot use up a small budget."""
    if time.monotonic() > deadline:
        raise Unsuitable


class Options:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.mixable = np.array([axis.count > _MAX_LISTED for axis in space.axes], dtype=bool)
        #: For each axis, (its options, its parameters).
        self.values = [
            axis.corners() if mixable else axis.options()
            for axis, mixable in zip(space.axes, self.mixable, strict=True)
        ]
        self.counts = np.array([len(values) for values in self.values], dtype=int)
        self.starts = np.cumsum(self.counts) - self.counts
        self.axis_of = np.repeat(np.arange(len(self.counts)), self.counts)

    def __len__(self) -> int:
        return len(self.axis_of)

    @property
    def continuous(self) -> bool:
        """Whether every mixture is a controller."""
        return all(axis.count in (1, math.inf) for axis in self.space.axes)

    def of(self, axis: int) -> slice:
        """Where this axis's options lie among all."""
        return slice(self.starts[axis], self.starts[axis] + self.counts[axis])

    def totals(self, numbers: Array) -> Array:
        """(axes,): the sum over each axis of numbers (options,)."""
        return np.add.reduceat(numbers, self.starts)

    def least(self, numbers: Array) -> Array:
        """(axes,): the least on each axis of numbers (options,)."""
        return np.minimum.reduceat(numbers, self.starts)

    def cheapest(self, costs: Array) -> Array:
        """The shares of the controller that takes the first of the cheapest options on each axis."""
        by_axis_and_cost = np.lexsort((costs, self.axis_of))
        shares = np.zeros(len(self))
        shares[by_axis_and_cost[self.starts]] = 1
        return shares

    def controllers(self, shares: Array) -> Array:
        """Controllers (parameters, n) from shares (n, options), which need not sum to 1.

        A discrete axis takes its option with the largest share. An axis with no share at all takes its first option.
        """
        columns = np.repeat(np.array(self.space.defaults, dtype=float)[:, None], len(shares), axis=1)
        for number, axis in enumerate(self.space.axes):
            own = np.maximum(shares[:, self.of(number)], 0)
            if self.mixable[number]:
                own[~own.any(axis=1), 0] = 1
                values = axis.mixture(own / own.sum(axis=1, keepdims=True))
            else:
                values = self.values[number][own.argmax(axis=1)]
            columns[list(axis.rows)] = values.T
        return columns

    def shares(self, column: Array) -> Array:
        """The inverse of `controllers`, for one controller (parameters,)."""
        shares = np.zeros(len(self))
        for number, axis in enumerate(self.space.axes):
            values = column[list(axis.rows)]
            if self.mixable[number]:
                shares[self.of(number)] = axis.corner_shares(values)
            else:
                shares[self.starts[number] + np.abs(self.values[number] - values).sum(axis=1).argmin()] = 1
        return shares

    def combinations(self, axes: Sequence[int]) -> Array:
        """(combinations, len(axes)): every way to take an option of each of these axes."""
        counts = self.counts[list(axes)].tolist()
        return np.indices(counts).reshape(len(axes), math.prod(counts)).T + self.starts[list(axes)]

    def columns_taking(self, axes: Sequence[int]) -> Array:
        """(parameters, combinations): a controller for each of `combinations`, with the defaults elsewhere."""
        taken = self.combinations(axes)
        columns = np.repeat(np.array(self.space.defaults, dtype=float)[:, None], len(taken), axis=1)
        for axis, options in zip(axes, taken.T, strict=True):
            columns[list(self.space.axes[axis].rows)] = self.values[axis][options - self.starts[axis]].T
        return columns


def degree(expression: Expression, variables: Collection[str]) -> float:
    """The expression's degree as a polynomial in these variables together, or infinity if it is none."""
    if not isinstance(expression, tuple):
        return int(not is_literal(expression) and expression in variables)
    symbol, degrees = expression[0], [degree(operand, variables) for operand in expression[1:]]
    if symbol in ("+", "-") or (symbol == "?" and not degrees[0]) or (symbol == "/" and not degrees[1]):
        return max(degrees)
    if symbol == "*":
        return sum(degrees)
    return math.inf if any(degrees) else 0


#: "Exact" means that no controller is better by more than this share of a value.
PRECISION = 1e-7
_ROUNDING = 2e-12


class Goals:
    """A *goal* is an objective or a constraint, in that order. Its cost is its query's value, or minus that."""

    def __init__(self, requirements: Requirements) -> None:
        objectives, constraints = requirements.objectives, requirements.constraints
        self.objectives = len(objectives)
        #: (goals,): the query of each.
        self.queries = np.array([*range(len(objectives)), *requirements.constraint_rows], dtype=int)
        higher = [one.maximise for one in objectives] + [one.relation in (">", ">=") for one in constraints]
        self.signs = np.where(higher, -1.0, 1.0)
        #: (goals,): the most that each may cost. Here a strict limit is met on its threshold, which only lowers bounds.
        self.limits = np.concatenate([np.full(len(objectives), math.inf), [one.threshold for one in constraints]])
        self.limits[len(objectives) :] *= self.signs[len(objectives) :]
        self._probabilities = np.array([one.query.reward is None for one in objectives], dtype=bool)

    def __len__(self) -> int:
        return len(self.queries)

    def costs(self, values: Array) -> Array:
        """(..., goals) from values (..., queries)."""
        return np.asarray(values[..., self.queries] * self.signs)

    def only(self, objective: int) -> Array:
        """The weights (goals,) that ask for one objective alone."""
        return np.eye(len(self))[objective]

    def slack(self, costs: Array) -> Array:
        """The tolerance on costs (..., objectives) within which a result counts as exact.

        A probability near 1 is measured by its distance from 1, since that is the risk which the user cares about.
        """
        sizes = np.where(np.isfinite(costs), np.abs(costs), 0)
        return np.asarray(
            PRECISION * np.where(self._probabilities, np.minimum(sizes, np.abs(1 - sizes)), sizes) + _ROUNDING * sizes
        )


class Solution(NamedTuple):
    #: No controller within the limits has a lower sum. Infinity if none has a finite one; minus infinity says nothing.
    bound: float
    #: (options,), of the best controller found. They sum to any positive number on each axis.
    shares: Array | None = None


class WeightedSumSolver(Protocol):
    """A problem whose structure lets one sum of its goals be minimised exactly."""

    @property
    def straight(self) -> bool:
        """Whether `minimise` takes several weights at once, and adding two solutions' shares mixes their costs."""

    def minimise(self, weights: Array, limits: Array, *, gap: float | None, deadline: float) -> Solution:
        """The least `weights @ costs` with `costs <= limits`, all (goals,).

        With `gap` None, discrete options may be mixed, which is quick and gives a weaker bound. Otherwise it may stop
        once its controller is within `gap` of the bound.
        """
