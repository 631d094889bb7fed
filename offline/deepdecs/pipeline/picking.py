"""Picking one controller from a front, by the study's rule."""

import numpy as np

from deepdecs.design.design import Design, bounded_by
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.results.requirements import holds
from deepdecs_ros.errors import InfeasibleError


def pick_point(study: Study, design: Design, front: Front) -> int:
    """The point that is best in one objective, among those within the limits of the study's rule."""
    rule, objectives = study.pick, front.objectives
    limits = [
        (
            bounded_by(design.requirements.objectives[objectives.index(name)].query, relation, limit),
            objectives.index(name),
        )
        for relation, named in ((">=", rule.at_least), ("<=", rule.at_most))
        for name, limit in named.items()
    ]
    within = np.ones(len(front), dtype=bool)
    for limit, column in limits:
        within &= holds(limit, front.values[:, column])
    if not within.any():
        reach = [
            (limit, (np.max if limit.relation == ">=" else np.min)(front.values[:, column])) for limit, column in limits
        ]
        lines = [f"  {limit.text}: the front reaches {value:.10g}" for limit, value in reach]
        raise InfeasibleError("\n".join(["no controller on the front is within the limits under `pick`:", *lines]))
    best = objectives.index(rule.best or objectives[0])
    ranking = np.argsort(front.values[:, best] * (-1 if front.maximise[best] else 1), kind="stable")
    order = [int(point) for point in ranking if within[point]]
    if not (study.search.confidence and limits):
        return order[0]
    assurance = design.assurance(study.search.confidence, limits)
    return order[next(assurance.assured([front.controllers[point] for point in order], study.classes))]
