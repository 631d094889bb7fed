"""Synthesis for a robot that brakes: the model judges every monotone table."""

from collections.abc import Sequence

import numpy as np

from deepdecs.intervals.assurance import Assurance
from deepdecs.mobile.braking.monotone import monotone_tables
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.quantify.contexts import THIN
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.search.strategy import SearchOptions, front_of_candidates
from deepdecs_ros.errors import InputError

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
