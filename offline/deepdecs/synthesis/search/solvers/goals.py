"""The requirements as the solvers see them: numbers that are all better when lower."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from deepdecs.synthesis.results.requirements import Requirements
from deepdecs_ros.arrays import Array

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
        """By how much the objectives' costs (..., objectives) may be beaten and still count as exact.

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


class Programme(Protocol):
    """A problem whose structure lets one sum of its goals be minimised exactly."""

    @property
    def straight(self) -> bool:
        """Whether `minimise` takes several weights at once, and adding two solutions' shares mixes their costs."""

    def minimise(self, weights: Array, limits: Array, *, gap: float | None, deadline: float) -> Solution:
        """The least `weights @ costs` with `costs <= limits`, all (goals,).

        With `gap` None, discrete options may be mixed, which is quick and gives a weaker bound. Otherwise it may stop
        once its controller is within `gap` of the bound.
        """
