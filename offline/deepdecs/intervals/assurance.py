"""Whether a controller's constraints hold over their whole intervals, and what it would take if none does."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepdecs.intervals.uncertain import Bounds, Controller, UncertainModel
from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.results.requirements import holds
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
