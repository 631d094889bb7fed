"""The augmented model with its measured numbers as parameters: intervals and standard errors for any controller.

`ControlVariateBounds` are tight near a reference controller a, which was chosen on other data. For any controller c,

    value(c) = λ · value(a) + [value(c) - λ · value(a)].

The bracket is bounded over the confidence region, so for all c and λ simultaneously. It is small if the two controllers
err in the same situations. The region and the reference's interval share the error probability.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from deepdecs.intervals.estimate import Estimate, Estimator, Thin
from deepdecs.intervals.region import MeasuredNumbers, confidence_region, plausible_values
from deepdecs.intervals.sensitivity import HUGE, Atoms, PointChain, Response
from deepdecs.intervals.worst_case import Enclosure, IntervalChain
from deepdecs.model.exploration.chain import Chain, build_chain
from deepdecs.model.exploration.commands import StructureDependsOnParameters
from deepdecs.model.language.expressions import Expression, exactly, names
from deepdecs.model.method.augmentation import Augmented
from deepdecs.model.queries.pctl import Query
from deepdecs.quantify.evidence import Evidence
from deepdecs.synthesis.evaluation.evaluator import Evaluator, systems_of
from deepdecs.synthesis.evaluation.system import System
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

_DRAWS = 1000
_QUICK_EDGE_VISITS = 20_000_000
ROUNDING = 1e-12
#: A thin context matters if one more sample could move an objective by this share.
_WORTH_REPORTING = 0.05

Controller = Mapping[str, float]
#: From a controller and a query's row to the low and the high end of its interval.
Bounds = Callable[[Controller, int], tuple[float, float]]


class _Systems(NamedTuple):
    atoms: list[Expression]
    of_row: dict[int, tuple[System, int]]  # each query's system, and its column among that system's rewards


class UncertainModel:
    """`model` has the measured numbers as parameters, and `numbers_of` estimates them from some evidence.

    A query that only Storm can evaluate gets the trivial interval.
    """

    def __init__(
        self,
        model: Augmented,
        queries: Sequence[Query],
        evidence: Evidence,
        numbers_of: Callable[[Evidence], MeasuredNumbers],
    ) -> None:
        self._model, self.queries, self._numbers_of = model, list(queries), numbers_of
        self._chain: Chain | None
        try:
            rewards = sorted({query.reward for query in queries if query.reward is not None})
            self._chain = build_chain(model.program, rewards)
        except StructureDependsOnParameters:
            self._chain = None
        self._evaluator = functools.cache(lambda: Evaluator(model.program, queries))
        self._fill(evidence)

    def filled_with(self, evidence: Evidence) -> "UncertainModel":
        """The same model, which is not explored again, with other measurements."""
        other = copy.copy(self)
        other._fill(evidence)
        return other

    def _fill(self, evidence: Evidence) -> None:
        self.evidence, self.numbers = evidence, self._numbers_of(evidence)
        self._systems = _Systems([], {})
        if self._chain:
            chain = self.numbers.in_contexts(self._chain)
            found = systems_of(chain, self.queries)
            of_row = {row: (system, column) for rows, system in found for column, row in enumerate(rows)}
            self._systems = _Systems(chain.atoms, of_row)
        self._interval_chain = functools.cache(self._make_interval_chain)
        self._point_chain = functools.cache(lambda row: PointChain(*self._systems.of_row[row]))
        self._drawn_values = functools.cache(self._draw_values)

    def has_interval(self, row: int) -> bool:
        return row in self._systems.of_row

    def is_quick(self, row: int) -> bool:
        """Whether the query has an interval, and its value can be worked out dozens of times in a few seconds."""
        if not self.has_interval(row):
            return False
        system = self._systems.of_row[row][0]
        return system.edges * (system.horizon or 1) <= _QUICK_EDGE_VISITS

    def bounds_at(self, confidence: float, evidence: Evidence | None = None) -> Bounds:
        """A function from a controller and a query's row to its interval. All of its answers hold together.

        `evidence` may be the model's own, scaled up.
        """
        region = confidence_region(self._numbers_of(evidence) if evidence else self.numbers, confidence)
        atoms, measured = self._systems.atoms, region.numbers.names
        enclosure = Enclosure(atoms, dict(zip(measured, map(exactly, region.low, region.high), strict=True)))
        estimate_of = dict(zip(measured, region.estimates, strict=True))
        estimates = np.array([estimate_of.get(atom, math.nan) for atom in atoms])

        def bounds(controller: Controller, row: int) -> tuple[float, float]:
            query = self.queries[row]
            if not self.has_interval(row):
                return _trivial_interval(query)
            column = self._systems.of_row[row][1]
            low, high = self._interval_chain(row).bounds(enclosure.given(controller), estimates, column)
            low, high = low - ROUNDING * abs(low), high + ROUNDING * abs(high)
            if query.reward is None:
                low, high = (1 - high, 1 - low) if query.complement else (low, high)
                return max(low, 0.0), min(high, 1.0)
            return low, high

        return bounds

    def response(self, controller: Controller, row: int) -> Response:
        """The value of a query that has an interval, as a function of the measured numbers."""
        atoms = Atoms(self._systems.atoms, self.numbers.names, self._model.program.typed(controller))
        return Response(self._point_chain(row), atoms, self.queries[row])

    @property
    def evaluator(self) -> Evaluator:
        """Its parameters are the controller's and the measured numbers. It knows nothing of contexts."""
        return self._evaluator()

    def estimates(self, controller: Controller, rows: Iterable[int], confidence: float) -> list[Estimate]:
        """Tight intervals, each of which holds by itself, and only for a controller chosen without this evidence."""
        return [
            self._estimator(controller, row).estimate(confidence)
            if self.has_interval(row)
            else self._by_storm(controller, row)
            for row in rows
        ]

    def thin(self, controller: Controller) -> list[Thin]:
        """The thin contexts that matter to any of the queries, the heaviest first."""
        found = [one for row in self._systems.of_row for one in self._estimator(controller, row).thin()]
        heaviest: dict[str, Thin] = {}
        for one in sorted(found, key=lambda one: -one.influence):
            heaviest.setdefault(one.name, one)
        return [one for one in heaviest.values() if one.influence >= _WORTH_REPORTING]

    def standard_errors(self, controller: Controller) -> Array:
        """Of each query's value: how much it scatters with the sampling error of the measured numbers."""
        if self.evidence.tally:
            rows = range(len(self.queries))
            return np.array(
                [self._estimator(controller, r).standard_error if self.has_interval(r) else 0 for r in rows]
            )
        evaluator, drawn = self.evaluator, self._drawn_values()
        count = len(next(iter(drawn.values())))
        columns = [drawn[name] if name in drawn else np.full(count, controller[name]) for name in evaluator.parameters]
        return np.array([row.std() if np.isfinite(row).all() else 0.0 for row in evaluator.values(np.array(columns))])

    def _estimator(self, controller: Controller, row: int) -> Estimator:
        return Estimator(self.numbers, self.response(controller, row))

    def _by_storm(self, controller: Controller, row: int) -> Estimate:
        query = self.queries[row]
        if self.evidence.context.width:
            raise InputError(f"`{query.text}` cannot be predicted in contexts: only Storm can evaluate it")
        evaluator = self.evaluator
        known = dict(zip(self.numbers.names, self.numbers.estimates(), strict=True)) | dict(controller)
        value = evaluator.values(np.array([[known[name]] for name in evaluator.parameters]))[row, 0]
        return Estimate(float(value), *_trivial_interval(query), float(self.standard_errors(controller)[row]))

    def _draw_values(self) -> dict[str, Array]:
        return plausible_values(self._model, self.evidence, _DRAWS // 5 if self.evaluator.storm_rows else _DRAWS)

    def _make_interval_chain(self, row: int) -> IntervalChain:
        # The cells that sum to 1 share a number: a context's, and its true class's unless the classes are measured.
        classes, measured = self.evidence.counts.shape[1], self.evidence.context.measured_classes
        sums = {
            name: case * classes + (0 if measured else true)
            for (case, _, true, _), name in np.ndenumerate(self.numbers.cell_names)
        }
        atoms = self._systems.atoms
        cells = {number: sums[atom] for number, atom in enumerate(atoms) if atom in sums}
        # A cell inside a larger expression hides part of its sum, and then no sum can be relied on.
        if any(name in sums for atom in atoms if atom not in sums for name in names(atom)):
            cells = {}
        return IntervalChain(self._systems.of_row[row][0], cells)


def _trivial_interval(query: Query) -> tuple[float, float]:
    return (0.0, 1.0) if query.is_probability else (-math.inf, math.inf)


#: The region's share of the risk. The reference's interval gets the rest.
REGION_SHARE = 0.2
_MAX_MULTIPLE = 10.0


class ControlVariateBounds:
    """`model` has all the evidence, and `held_out` only the part that was not used to choose `reference`.

    Each interval holds at the confidence, and so do any `ends` one-sided bounds jointly.
    """

    def __init__(
        self, model: UncertainModel, reference: Controller, held_out: UncertainModel, confidence: float, ends: int
    ) -> None:
        risk = 1 - confidence
        self._model, self._reference, self._held_out = model, reference, held_out
        self._region = confidence_region(model.numbers, 1 - REGION_SHARE * risk)
        self._region_bounds = model.bounds_at(1 - REGION_SHARE * risk)
        self._reference_confidence = 1 - (1 - REGION_SHARE) * risk * 2 / max(ends, 2)
        # The two models number their measured values alike only if they are filled with the same contexts.
        self._reference_model = held_out.filled_with(model.evidence)
        self._reference_interval = functools.cache(self._reference_of)

    def __call__(self, controller: Controller, row: int) -> tuple[float, float]:
        low, high = self._region_bounds(controller, row)
        if not (self._model.has_interval(row) and self._held_out.has_interval(row)):
            return low, high
        own = self._model.response(controller, row)
        reference, reference_low, reference_high = self._reference_interval(row)
        value = own.value(self._region.estimates)
        # The reference's interval is from part of the data, and may just miss the estimate, which must be inside.
        least, most = (
            min(self._end(own, reference, reference_low, -1), value),
            max(self._end(own, reference, reference_high, 1), value),
        )
        return max(low, least - ROUNDING * abs(least)), min(high, most + ROUNDING * abs(most))

    def _reference_of(self, row: int) -> tuple[Response, float, float]:
        (found,) = self._held_out.estimates(self._reference, [row], self._reference_confidence)
        return self._reference_model.response(self._reference, row), found.low, found.high

    def _end(self, own: Response, reference: Response, reference_end: float, side: int) -> float:
        """The upper (`side` 1) or lower (-1) bound, from the reference's on that side. It may be infinite."""
        region = self._region
        own_slopes, reference_slopes = (side * one.gradient(region.estimates) for one in (own, reference))
        reference_margin = side * (reference_end - reference.value(region.estimates))
        sizes = np.abs([*own_slopes, *reference_slopes, reference_margin, own.value(region.estimates)])
        if not (sizes < math.sqrt(HUGE)).all():
            return side * math.inf

        def margin_to_first_order(multiple: float) -> float:
            slopes = own_slopes - multiple * reference_slopes
            return float(multiple * reference_margin + slopes @ (region.corner(slopes) - region.estimates))

        multiple = float(minimize_scalar(margin_to_first_order, bounds=(0, _MAX_MULTIPLE), options={"xatol": 1e-4}).x)

        def difference(numbers: Array) -> float:
            found = side * (own.value(numbers) - multiple * reference.value(numbers))
            return found if math.isfinite(found) else math.inf

        def slopes_at(numbers: Array) -> Array:
            return side * (own.gradient(numbers) - multiple * reference.gradient(numbers))

        return multiple * reference_end + side * region.highest(difference, slopes_at)[0]
