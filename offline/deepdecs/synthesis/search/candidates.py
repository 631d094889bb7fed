"""The Pareto front of a given list of controllers."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from deepdecs.model.language.program import Program
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.results.requirements import Requirements
from deepdecs.synthesis.search.recheck import Rechecker
from deepdecs.synthesis.search.strategy import build_problem, why_none

Controller = Mapping[str, float]


def front_of_candidates(
    program: Program,
    requirements: Requirements,
    candidates: Sequence[Controller],
    *,
    method: str,
    admits: Callable[[Controller], bool] = lambda _: True,
) -> Front:
    """Of equal ones the first stands. `admits` is a further test, which is asked only of those that would be on it.

    `method` says in words what was searched. Raises InfeasibleError if none meets the constraints.
    """
    problem = build_problem(program, requirements, None)
    evaluator, admitted = problem.evaluator, set()
    columns = np.array([[one[name] for one in candidates] for name in evaluator.parameters], dtype=float)
    values, left = evaluator.values(columns), np.ones(len(candidates), dtype=bool)
    while True:
        empty = problem.empty()
        found = empty.joined(problem.sift(columns[:, left], empty.costs, values[:, left]))
        untested = [column for column in found.columns.T if column.tobytes() not in admitted]
        failing = [column for column in untested if not admits(evaluator.named(column))]
        admitted |= {column.tobytes() for column in untested}
        for column in failing:
            left &= (column != columns.T).any(axis=1)
        if not (failing and left.any()):
            break
    archive, rechecked = (
        Rechecker(program, requirements).confirm_front(problem, found, 0) if not failing else (empty, 0)
    )
    if not len(archive):
        raise why_none(problem, found, method)
    return Front(
        [objective.name for objective in requirements.objectives],
        [objective.maximise for objective in requirements.objectives],
        archive.values[: len(requirements.objectives)].T.copy(),
        [evaluator.named(column) for column in archive.columns.T],
        method,
        len(candidates),
        rechecked,
        [name for name in evaluator.parameters if name not in evaluator.used],
    )
