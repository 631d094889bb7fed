"""The augmented model with its measured numbers left open: intervals and standard errors for any controller."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from deepdecs.bounds.arithmetic import enclose, exactly
from deepdecs.bounds.region import Region, confidence_region, plausible_values
from deepdecs.bounds.worst_case import IntervalChain
from deepdecs.model.exploration.chain import build_chain
from deepdecs.model.exploration.firing import StructureDependsOnParameters
from deepdecs.model.language.expressions import names
from deepdecs.model.method.augmentation import Augmented
from deepdecs.model.queries.pctl import Query
from deepdecs.quantify.evidence import Evidence
from deepdecs.synthesis.evaluation.evaluator import Evaluator, systems_of
from deepdecs_ros.arrays import Array

_DRAWS = 1000
_ROUNDING = 1e-12


class UncertainModel:
    """A query that only Storm can evaluate gets the interval that says nothing."""

    def __init__(self, model: Augmented, evidence: Evidence, queries: Sequence[Query]) -> None:
        self._model, self.evidence, self.queries = model, evidence, list(queries)
        self._chains: dict[int, tuple[IntervalChain, int]] = {}
        try:
            chain = build_chain(model.program, sorted({query.reward for query in queries if query.reward is not None}))
        except StructureDependsOnParameters:
            self._atoms = []
            return
        self._atoms = chain.atoms
        classes = {name: place[1] for place, name in np.ndenumerate(model.cell_names)}
        cells = {number: classes[atom] for number, atom in enumerate(chain.atoms) if atom in classes}
        # A cell inside a larger expression hides part of its class's sum, and then no sum can be relied on.
        if any(names(atom) & set(classes) for atom in chain.atoms if atom not in classes):
            cells = {}
        for rows, system in systems_of(chain, queries):
            bounded = IntervalChain(system, cells)
            self._chains |= {row: (bounded, column) for column, row in enumerate(rows)}

    def has_interval(self, row: int) -> bool:
        return row in self._chains

    def bounds_at(
        self, confidence: float, evidence: Evidence | None = None
    ) -> Callable[[Mapping[str, float], int], tuple[float, float]]:
        """A function from a controller and a query's row to its interval. All of its answers hold together."""
        region: Region = confidence_region(self._model, evidence or self.evidence, confidence)
        box = {name: exactly(low, high) for name, (low, _, high) in region.items()}
        estimates = np.array([region[atom][1] if atom in region else math.nan for atom in self._atoms])

        def bounds(controller: Mapping[str, float], row: int) -> tuple[float, float]:
            query = self.queries[row]
            if row not in self._chains:
                return (0.0, 1.0) if query.storm_text.startswith("P") else (-math.inf, math.inf)
            known = box | {name: exactly(value) for name, value in controller.items()}
            atoms = np.array([enclose(atom, known) for atom in self._atoms], dtype=float).reshape(-1, 2)
            chain, column = self._chains[row]
            low, high = chain.bounds(atoms, estimates, column)
            low, high = low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
            if query.reward is None:
                low, high = (1 - high, 1 - low) if query.complement else (low, high)
                return max(low, 0.0), min(high, 1.0)
            return low, high

        return bounds

    @functools.cached_property
    def _sampler(self) -> tuple[Evaluator, dict[str, Array]]:
        evaluator = Evaluator(self._model.program, self.queries)
        return evaluator, plausible_values(self._model, self.evidence, _DRAWS // 5 if evaluator.storm_rows else _DRAWS)

    def standard_errors(self, controller: Mapping[str, float]) -> Array:
        """Of each query's value: how much it scatters with the sampling error of the measured numbers."""
        evaluator, drawn = self._sampler
        count = len(next(iter(drawn.values())))
        values = evaluator.values(
            np.array(
                [drawn[name] if name in drawn else np.full(count, controller[name]) for name in evaluator.parameters]
            )
        )
        return np.array([row.std() if np.isfinite(row).all() else 0.0 for row in values])
