"""Keeping the controllers whose constraints hold over the whole interval, and what it would take if none does."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from deepdecs.bounds.uncertain import UncertainModel
from deepdecs.model.queries.pctl import Query
from deepdecs.quantify.evidence import Evidence
from deepdecs.synthesis.results.requirements import holds
from deepdecs_ros.errors import InfeasibleError, InputError

Controller = Mapping[str, float]
_MAX_GROWTH = 2.0**16
_CANDIDATES = 3


class Assurance:
    """`constraints` pairs each threshold with the row of the model's query that it is about."""

    def __init__(self, model: UncertainModel, constraints: Sequence[tuple[Query, int]], confidence: float) -> None:
        for constraint, row in constraints:
            if not model.has_interval(row):
                raise InputError(f"`{constraint.text}` cannot be assured at a confidence: only Storm can evaluate it")
        self._model, self._constraints, self._confidence = model, constraints, confidence

    def assured(self, controllers: Sequence[Controller], classes: Sequence[str]) -> Iterator[int]:
        """The positions of those that are assured. Raises InfeasibleError, with advice, if there is none."""
        failures_of, misses = self._tester(self._model.evidence), []
        for position, controller in enumerate(controllers):
            if failures := failures_of(controller):
                shortfall = sum(abs(end - one.threshold) / (abs(one.threshold) or 1) for one, end in failures)
                misses.append((shortfall, position, failures))
            else:
                yield position
        if len(misses) == len(controllers):
            misses.sort(key=lambda miss: miss[:2])
            lines = [
                f"no controller on the front is assured at {100 * self._confidence:g} % confidence. The nearest miss:"
            ]
            lines += [f"  {one.text}: FAILS, since its interval reaches {end:.6g}" for one, end in misses[0][2]]
            nearest = [controllers[position] for _, position, _ in misses[:_CANDIDATES]]
            raise InfeasibleError("\n".join([*lines, self._advice(nearest, classes)]))

    def _tester(self, evidence: Evidence) -> Callable[[Controller], list[tuple[Query, float]]]:
        bounds = self._model.bounds_at(self._confidence, evidence)

        def failures(controller: Controller) -> list[tuple[Query, float]]:
            ends = [(one, bounds(controller, row)[one.relation[0] == "<"]) for one, row in self._constraints]
            return [(one, end) for one, end in ends if not holds(one, np.array(end))]

        return failures

    def _advice(self, controllers: Sequence[Controller], classes: Sequence[str]) -> str:
        sizes = self._model.evidence.counts.sum(axis=(0, 2))
        plans = []
        for chosen in [*np.eye(len(sizes), dtype=bool), np.ones(len(sizes), dtype=bool)]:
            if growth := self._growth_needed(controllers, chosen, constants=False):
                plans.append(chosen * sizes * (growth - 1))
        if plans:
            more = min(plans, key=sum)
            wanted = " and ".join(
                f"{_roughly(n)} more test inputs of class '{name}'" for n, name in zip(more, classes, strict=True) if n
            )
            return f"About {wanted} would settle it, if the rates stay as measured."
        if self._model.evidence.samples and (growth := self._growth_needed(controllers, sizes > 0, constants=True)):
            return (
                "More test inputs alone would not settle it: "
                f"the measured constants too need about {_roughly(growth)} times the samples."
            )
        return "More test inputs would not settle it, because the estimate itself is on the threshold."

    def _growth_needed(
        self, controllers: Sequence[Controller], classes: np.ndarray, *, constants: bool
    ) -> float | None:
        """The factor by which these classes' counts must grow for one of the controllers to be assured."""
        evidence = self._model.evidence

        def settles(factor: float) -> bool:
            failures_of = self._tester(evidence.scaled(np.where(classes, factor, 1), factor if constants else 1))
            return not all(map(failures_of, controllers))

        low, high = 1.0, _MAX_GROWTH
        if not settles(high):
            return None
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if settles(middle) else (middle, high)
        return high


def _roughly(amount: float) -> str:
    """Rounded up to two figures."""
    unit = 10 ** max(0, math.floor(math.log10(max(amount, 1))) - 1)
    return f"{math.ceil(amount / unit) * unit:,}"
