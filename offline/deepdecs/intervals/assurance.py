"""Whether a controller's constraints hold over their whole intervals, for one controller or for many.

An interval costs about a thousand estimates. But a point of the confidence region that breaks one controller breaks
most of its neighbours. Such points are kept as scenarios, as in a cutting-plane method, and only a controller that
passes all of them gets its intervals.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs.intervals.region import confidence_region
from deepdecs.intervals.uncertain import Bounds, Controller, UncertainModel
from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.pareto import clear_dominated
from deepdecs.synthesis.results.requirements import holds
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InfeasibleError, InputError

_MAX_GROWTH = 2.0**16
_CANDIDATES = 3


class Failure(NamedTuple):
    constraint: Query
    row: int
    end: float  # of the interval, on the wrong side of the threshold


def is_ceiling(constraint: Query) -> bool:
    return constraint.relation.startswith("<")


def shortfall(failures: Sequence[Failure]) -> float:
    """How far the thresholds are missed, each as a share of itself."""
    return sum(min(abs(end - one.threshold) / (abs(one.threshold) or 1), 1e12) for one, _, end in failures)


class Assurance:
    """`constraints` pairs each threshold with the row of the model's query that it is about.

    The intervals are those of the confidence region, unless tighter `bounds` at that confidence are given.
    """

    def __init__(
        self,
        model: UncertainModel,
        constraints: Sequence[tuple[Query, int]],
        confidence: float,
        bounds: Bounds | None = None,
    ) -> None:
        for constraint, row in constraints:
            if not model.has_interval(row):
                raise InputError(f"`{constraint.text}` cannot be assured at a confidence: only Storm can evaluate it")
        self.model, self.constraints, self.confidence = model, constraints, confidence
        self._bounds = bounds or model.bounds_at(confidence)

    def ends(self, controller: Controller) -> list[float]:
        """For each constraint, the end of the interval that must meet it."""
        return [self._bounds(controller, row)[is_ceiling(one)] for one, row in self.constraints]

    def failures(self, controller: Controller) -> list[Failure]:
        ends = zip(self.constraints, self.ends(controller), strict=True)
        return [Failure(one, row, end) for (one, row), end in ends if not holds(one, np.array(end))]

    def refusal(self, scope: str, controllers: Sequence[Controller], classes: Sequence[str]) -> InfeasibleError:
        """That no controller of this scope is assured, with the nearest miss among these, and advice."""
        misses = sorted(((one, self.failures(one)) for one in controllers), key=lambda miss: shortfall(miss[1]))
        lines = [f"no controller {scope} is assured at {100 * self.confidence:g} % confidence. The nearest miss:"]
        lines += [f"  {one.text}: FAILS, since its interval reaches {end:.6g}" for one, _, end in misses[0][1]]
        advice = _Adviser(self.model, self.confidence, misses[:_CANDIDATES]).advice(classes)
        return InfeasibleError("\n".join([*lines, advice]))


class _Adviser:
    """How much more evidence, at the measured rates, would get one of some near misses assured."""

    def __init__(
        self, model: UncertainModel, confidence: float, misses: Sequence[tuple[Controller, list[Failure]]]
    ) -> None:
        self._model, self._confidence, self._misses = model, confidence, misses
        self._present = model.bounds_at(confidence)

    def advice(self, classes: Sequence[str]) -> str:
        sizes = self._model.evidence.counts.sum(axis=(0, 2))
        plans = []
        for chosen in [*np.eye(len(sizes), dtype=bool), np.ones(len(sizes), dtype=bool)]:
            if growth := self._growth_needed(chosen, constants=False):
                plans.append(chosen * sizes * (growth - 1))
        if plans:
            more = min(plans, key=sum)
            wanted = " and ".join(
                f"{_roughly(n)} more test inputs of class '{name}'" for n, name in zip(more, classes, strict=True) if n
            )
            return f"About {wanted} would settle it, if the rates stay as measured."
        if self._model.evidence.samples and (growth := self._growth_needed(sizes > 0, constants=True)):
            return (
                "More test inputs alone would not settle it: "
                f"the measured constants too need about {_roughly(growth)} times the samples."
            )
        return "More test inputs would not settle it, because the estimate itself is on the threshold."

    def _growth_needed(self, classes: np.ndarray, *, constants: bool) -> float | None:
        """The factor by which these classes' counts must grow."""

        def settles(factor: float) -> bool:
            grown = self._model.evidence.scaled(np.where(classes, factor, 1), factor if constants else 1)
            bounds = self._model.bounds_at(self._confidence, grown)
            return any(all(self._mends(bounds, one, failure) for failure in found) for one, found in self._misses)

        low, high = 1.0, _MAX_GROWTH
        if not settles(high):
            return None
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if settles(middle) else (middle, high)
        return high

    def _mends(self, grown: Bounds, controller: Controller, failure: Failure) -> bool:
        """An interval that is not the region's is taken to shrink in proportion to the region's."""
        constraint, row, end = failure
        present, future = (bounds(controller, row)[is_ceiling(constraint)] for bounds in (self._present, grown))
        if end != present and math.isfinite(present + end):
            value = self._model.response(controller, row).value(self._model.numbers.estimates())
            future = value + (future - value) * (end - value) / (present - value or 1)
        return bool(holds(constraint, np.array(future)))


def _roughly(amount: float) -> str:
    """Rounded up to two figures."""
    unit = 10 ** max(0, math.floor(math.log10(max(amount, 1))) - 1)
    return f"{math.ceil(amount / unit) * unit:,}"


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
                clear_dominated(found.costs[row : row + 1], found.costs, waiting)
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

    def nondominated(self, columns: Array, front: Array, values: Array | None = None) -> Archive:
        found = super().nondominated(columns, front, values)
        if self.lost is not None and len(front):
            elsewhere = np.ones(len(found), dtype=bool)
            clear_dominated(self.lost, found.costs, elsewhere)
            found = found.only(~elsewhere)
        kept, nearest = self.screen.assured(found)
        miss = None
        if nearest and not len(front):
            missed_by, row = nearest
            miss = (missed_by, found.columns[:, row].copy(), found.values[:, row].copy())
        return dataclasses.replace(found.only(kept), miss=miss)
