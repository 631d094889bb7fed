"""Deciding the constraints of a controller whose value lies within rounding of a threshold."""

import numpy as np

from deepdecs.feedback import log
from deepdecs.model.language.program import Program
from deepdecs.model.queries.storm import StormChecker, Undecided
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.requirements import Requirements
from deepdecs_ros.arrays import Array


class ThresholdJudge:
    """Asks Storm, in exact arithmetic, before such a controller can push another off the front.

    Millions of controllers may tie, as under P>=1, so one answer serves all whose value is the same to the last bit.
    The re-check of the front then asks again for each point that is left.
    """

    def __init__(self, program: Program, requirements: Requirements, evaluator: Evaluator) -> None:
        self._requirements, self._named = requirements, evaluator.named
        self._storm = StormChecker(program, requirements.queries)
        self._verdicts: dict[tuple[int, float], bool] = {}

    def admits(self, columns: Array, values: Array) -> Array:
        """(n,): which of these valid controllers meet each constraint on whose threshold they lie."""
        requirements, admitted = self._requirements, np.ones(columns.shape[1], dtype=bool)
        for number, (row, on_threshold) in enumerate(
            zip(requirements.constraint_rows, requirements.borderline(values), strict=True)
        ):
            asked = np.flatnonzero(on_threshold & admitted)
            distinct, firsts, places = np.unique(values[row, asked], return_index=True, return_inverse=True)
            examples = zip(distinct.tolist(), columns[:, asked[firsts]].T, strict=True)
            admitted[asked] = np.array([self._verdict(number, *example) for example in examples], dtype=bool)[places]
        return admitted

    def _verdict(self, constraint: int, value: float, column: Array) -> bool:
        if (constraint, value) not in self._verdicts:
            try:
                (meets,) = self._storm.meets(self._named(column), [self._requirements.constraints[constraint]])
            except Undecided as error:
                log.warning(f"{error}; controllers with the value {value!r} are left out")
                meets = False
            self._verdicts[constraint, value] = meets
        return self._verdicts[constraint, value]
