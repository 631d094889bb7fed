"""What a controller must achieve, and what it should be best at."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.results.pareto import TOLERANCE
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


class Objective(NamedTuple):
    name: str
    query: Query
    maximise: bool


@dataclass(frozen=True)
class Requirements:
    """Each constraint is a query with a threshold. Values have a row for each of `queries`."""

    objectives: Sequence[Objective]
    constraints: Sequence[Query]

    def __post_init__(self) -> None:
        for objective in self.objectives:
            if objective.query.relation:
                raise InputError(f"the objective `{objective.query.text}` must ask for a value, as in P=? [...]")
        if not self.queries:
            raise InputError("there is nothing to search for: give an objective or a constraint")

    @property
    def queries(self) -> list[Query]:
        """The objectives, then each constraint that is not about the value of an earlier query."""
        found = [objective.query for objective in self.objectives]
        for constraint in self.constraints:
            if not any(_same_value(constraint, query) for query in found):
                found.append(constraint)
        return found

    @property
    def constraint_rows(self) -> list[int]:
        queries = self.queries
        return [next(row for row, query in enumerate(queries) if _same_value(one, query)) for one in self.constraints]

    def costs(self, values: Array) -> Array:
        """(n, objectives), all to be minimised, from values (queries, n)."""
        costs = np.empty((values.shape[1], len(self.objectives)))
        for row, objective in enumerate(self.objectives):
            np.multiply(values[row], -1 if objective.maximise else 1, out=costs[:, row])
        return costs

    def may_be_feasible(self, values: Array, highs: Array | None = None) -> Array:
        """(n,): which meet every constraint, or lie so near its threshold that only exact arithmetic can tell.

        With `highs`, each value is only known to lie between the two.
        """
        highs = values if highs is None else highs
        meets = np.ones(values.shape[1], dtype=bool)
        for constraint, row in zip(self.constraints, self.constraint_rows, strict=True):
            slack = TOLERANCE * abs(constraint.threshold)
            if constraint.relation in (">", ">="):
                meets &= highs[row] >= constraint.threshold - slack
            else:
                meets &= values[row] <= constraint.threshold + slack
        return meets

    def borderline(self, values: Array, tolerance: float = TOLERANCE) -> Array:
        """(constraints, n): where a value lies within this share of its threshold."""
        near = np.zeros((len(self.constraints), values.shape[1]), dtype=bool)
        for number, (constraint, row) in enumerate(zip(self.constraints, self.constraint_rows, strict=True)):
            if not constraint.is_truth:
                threshold, slack = constraint.threshold, tolerance * abs(constraint.threshold)
                near[number] = (values[row] >= threshold - slack) & (values[row] <= threshold + slack)
        return near

    def shortfall(self, values: Array) -> Array:
        """(n,): 0 if feasible, else how far the constraints are missed, each as a share of its threshold."""
        total = np.zeros(values.shape[1])
        for constraint, row in zip(self.constraints, self.constraint_rows, strict=True):
            gap = np.abs(values[row] - constraint.threshold) / (abs(constraint.threshold) or 1)
            total += np.where(holds(constraint, values[row]), 0, np.clip(gap, TOLERANCE, 1e12))
        return total


def holds(constraint: Query, values: Array) -> Array:
    """A value within rounding of the threshold counts as on it."""
    slack = TOLERANCE * abs(constraint.threshold)
    if constraint.relation in (">=", "<"):
        return (np.greater_equal if constraint.relation == ">=" else np.less)(values, constraint.threshold - slack)
    return (np.less_equal if constraint.relation == "<=" else np.greater)(values, constraint.threshold + slack)


def _same_value(a: Query, b: Query) -> bool:
    return a.formula == b.formula
