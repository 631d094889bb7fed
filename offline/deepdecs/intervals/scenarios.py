"""Telling quickly which of many controllers are assured.

An interval costs about a thousand times an estimate. But a controller that breaks a constraint at any one point of the
confidence region cannot be assured, and a point that breaks one controller breaks most of its neighbours. So such
points are kept as *scenarios*, as in a cutting-plane method, and only what passes all of them gets its intervals.
"""

import dataclasses
import time
from dataclasses import dataclass

import numpy as np

from deepdecs.intervals.assurance import Assurance, Failure, is_ceiling, shortfall
from deepdecs.intervals.region import confidence_region
from deepdecs.intervals.uncertain import Controller
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.pareto import strike_covered
from deepdecs.synthesis.results.requirements import holds
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs_ros.arrays import Array

_MAX_SCENARIOS = 32
_MAX_ATTEMPTS = 200


class Screen:
    """Controllers are the columns of an array, with a row for each parameter of `evaluator`."""

    def __init__(self, assurance: Assurance, evaluator: Evaluator, deadline: float) -> None:
        self._assurance, self._evaluator, self._deadline = assurance, evaluator, deadline
        self._region = confidence_region(assurance.model.numbers, assurance.confidence)
        self._scenarios: list[Array] = []
        # Only a model with one set of cells, and no query for Storm, can be evaluated in bulk at a scenario.
        in_bulk = len(self._region.numbers.table.cases) == 1 and not evaluator.storm_rows
        self._open = assurance.model.evaluator if in_bulk else None
        self._attempts_left = _MAX_ATTEMPTS if in_bulk else 0
        position = {name: row for row, name in enumerate([*evaluator.parameters, *self._region.numbers.names])}
        self._open_rows = [position[name] for name in self._open.parameters] if self._open else []
        #: Whether some controllers were passed over, because time was up.
        self.is_cut_short = False

    def assured(self, found: Archive) -> tuple[Array, tuple[float, int] | None]:
        """The rows of the best that are assured. If there is none, also the shortfall and row of a near miss."""
        order = np.lexsort(found.costs.T[::-1]) if found.costs.size else np.arange(len(found))
        missed = np.zeros(len(found))  # how far each is known to miss the constraints, at least
        waiting, scenarios_used = np.ones(len(found), dtype=bool), 0
        kept, misses = [], []
        while waiting.any():
            for scenario in self._scenarios[scenarios_used:]:
                missed[waiting] = self._missed_at(scenario, found.columns[:, waiting])
                waiting &= missed == 0
                scenarios_used += 1
            if not waiting.any():
                break
            if time.monotonic() > self._deadline:
                self.is_cut_short = True
                break
            row = int(order[waiting[order].argmax()])
            waiting[row] = False
            if failures := self._failures(found.columns[:, row]):
                misses.append((shortfall(failures), row))
            else:
                kept.append(row)
                strike_covered(found.costs[row : row + 1], found.costs, waiting)
        if not kept and missed.any():
            row = int(np.where(missed > 0, missed, np.inf).argmin())
            misses.append((shortfall(self._failures(found.columns[:, row])), row))
        return np.array(kept, dtype=int), None if kept else min(misses, default=None)

    def _failures(self, column: Array) -> list[Failure]:
        """Also looks for a scenario that would have shown one of them."""
        controller = self._evaluator.named(column)
        failures = self._assurance.failures(controller)
        is_learning = failures and self._attempts_left > 0 and len(self._scenarios) < _MAX_SCENARIOS
        if is_learning and not any(self._missed_at(scenario, column[:, None])[0] for scenario in self._scenarios):
            self._attempts_left -= 1
            self._learn_from(controller, column, failures[0])
        return failures

    def _learn_from(self, controller: Controller, column: Array, failure: Failure) -> None:
        response, side = (
            self._assurance.model.response(controller, failure.row),
            1 if is_ceiling(failure.constraint) else -1,
        )
        _, worst = self._region.highest(lambda at: side * response.value(at), lambda at: side * response.gradient(at))
        if self._missed_at(worst, column[:, None])[0]:
            self._scenarios.append(worst)

    def _missed_at(self, scenario: Array, columns: Array) -> Array:
        """(n,): how far each controller misses the constraints if the scenario is true; 0 if it meets them."""
        assert self._open, "there are no scenarios without it"
        numbers = np.broadcast_to(scenario[:, None], (len(scenario), columns.shape[1]))
        values = self._open.values(np.vstack([columns, numbers])[self._open_rows])
        missed = np.zeros(columns.shape[1])
        for constraint, row in self._assurance.constraints:
            gap = np.abs(values[row] - constraint.threshold) / (abs(constraint.threshold) or 1)
            missed += np.where(holds(constraint, values[row]) | np.isnan(gap), 0, np.minimum(gap, 1e12))
        return missed


@dataclass(frozen=True)
class AssuredProblem(Problem):
    """Only assured controllers are feasible, and a miss is measured at the ends of its intervals."""

    screen: Screen
    #: If given, only controllers that one of these costs (points, objectives) covers are of interest.
    lost: Array | None = None

    def sift(self, columns: Array, front: Array, values: Array | None = None) -> Archive:
        found = super().sift(columns, front, values)
        if self.lost is not None and len(front):
            elsewhere = np.ones(len(found), dtype=bool)
            strike_covered(self.lost, found.costs, elsewhere)
            found = found.only(~elsewhere)
        kept, nearest = self.screen.assured(found)
        miss = None
        if nearest and not len(front):
            missed_by, row = nearest
            miss = (missed_by, found.columns[:, row].copy(), found.values[:, row].copy())
        return dataclasses.replace(found.only(kept), miss=miss)
