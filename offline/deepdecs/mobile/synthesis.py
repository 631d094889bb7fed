"""Synthesis over monotone tables, in which more evidence for `go` never gives a slower action.

All situations (k̂, v) stand in one row, from the surest go, through the unsure ones and slow, to the surest stop. A
table goes up to some place in that row, and slows down from there until stop is predicted. It may change its action
only before a situation that was seen often enough, so a thin one always does as its neighbour does.

Three kinds of table are left out, because the model would flatter them:
- those that stop where stop is not predicted. Recorded people all walk on, so waiting always looks cheap; but such a
  robot would stand for ever beside someone who stands;
- those that drive on where it is. The chain forgets the speed that this leaves the robot with, and creeping is too
  slow to be at fault, so they would creep into people;
- those that slow down on any go but the least sure. To a chain, putting a contact off by a look seems like avoiding it.
"""

import math
from collections.abc import Sequence

import numpy as np

from deepdecs.intervals.assurance import Assurance
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.quantify.contexts import THIN
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.search.strategy import SearchOptions, front_of_candidates
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.primitives import GO, STOP
from deepdecs_ros.perception.outcomes import outcome_values


def boldness_ranks(grades: Sequence[int]) -> Array:
    """(predicted class, outcome): each situation's place in the row. The first verifier's grade weighs the most."""
    count = math.prod(grades)
    sureness = np.argsort(sorted(range(count), key=lambda outcome: tuple(outcome_values(outcome, grades))))
    return np.array([count - 1 - sureness if one == GO else one * count + sureness for one in range(STOP + 1)])


def thin_situations(counts: Array) -> Array:
    """(predicted class, outcome), from the confusion counts (outcomes, true class, predicted class)."""
    return np.asarray(counts.sum(axis=1).T < THIN)


def monotone_tables(counts: Array, grades: Sequence[int]) -> list[Array]:
    """Each is (predicted class, outcome) of actions. Those that stray least from the predicted class come first."""
    ranks, thin = boldness_ranks(grades), thin_situations(counts)
    cuts = []
    for of_class, is_thin in zip(ranks, thin, strict=True):
        cuts += [of_class.min(), *np.sort(of_class[~is_thin])[1:]]
    least_sure_go = max(cut for cut in cuts if cut <= ranks[GO].max())
    stop = ranks[STOP].min()
    tables = [(ranks >= slow).astype(int) + (ranks >= stop) for slow in cuts if max(least_sure_go, 1) <= slow <= stop]
    return sorted(tables, key=lambda table: np.abs(table.T - np.arange(STOP + 1)).sum())


MONOTONE = "exact among monotone tables"


def monotone_front(
    values: Sequence[int], model: MeasuredModel, options: SearchOptions, confidence: float | None
) -> Front:
    """`values` are what the model's parameters are set to for going, slowing down and stopping."""
    parameters, evidence = list(model.perfect.parameters), model.evidence
    if len(parameters) != len(values):
        raise InputError(
            f"{model.source.name}: a robot that brakes needs one parameter for each class, in their order, "
            f"which is its action; this model has {', '.join(parameters) or 'none'}"
        )
    if evidence:
        copies, tables = model.augmented.parameter_copies, monotone_tables(evidence.counts, evidence.grades)
    else:
        copies, tables = [{}], monotone_tables(THIN * np.eye(len(values))[None], ())
    candidates = [
        {
            of_outcome.get(name, name): values[table[predicted, outcome]]
            for outcome, of_outcome in enumerate(copies)
            for predicted, name in enumerate(parameters)
        }
        for table in tables
    ]
    requirements = model.requirements
    if confidence is None or not model.demands:
        return front_of_candidates(model.program, requirements, candidates, method=MONOTONE)
    constraints = list(zip(requirements.constraints, requirements.constraint_rows, strict=True))
    assurance = Assurance(model.uncertain, constraints, confidence)
    return front_of_candidates(
        model.program, requirements, candidates, method=MONOTONE, admits=lambda one: not assurance.failures(one)
    )
