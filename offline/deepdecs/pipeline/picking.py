"""Picking one controller from a front, by the study's rule."""

from collections.abc import Sequence

import numpy as np

from deepdecs.bounds.estimate import Thin
from deepdecs.design.design import Design, bounded_by
from deepdecs.feedback import log
from deepdecs.quantify.contexts import THIN
from deepdecs.study.schema import Study
from deepdecs.study.sections.requirements import Pick
from deepdecs.synthesis.results.front import Front
from deepdecs.synthesis.results.requirements import holds
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InfeasibleError, InputError, suggest

_NAMED = 3


def pick_point(study: Study, design: Design, front: Front) -> int:
    """The point that is best in one objective or in a weighted sum, among those within the study's limits."""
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
    order = [int(point) for point in np.argsort(_costs(rule, front), kind="stable") if within[point]]
    point = order[0]
    if study.search.confidence and limits:
        assurance = design.assurance(study.search.confidence, limits)
        point = order[next(assurance.assured([front.controllers[point] for point in order], study.classes))]
    if design.evidence and design.evidence.context.width:
        warn_about_thin(design.thin(front.controllers[point]))
    return point


def warn_about_thin(thin: Sequence[Thin]) -> None:
    if not thin:
        return
    named = [f"{one.name} ({one.samples})" for one in thin[:_NAMED]]
    more = f"; and {len(thin) - _NAMED} more" if len(thin) > _NAMED else ""
    log.warning(
        f"the picked controller leans on contexts with under {THIN} samples, which widens its intervals: "
        f"{'; '.join(named)}{more}"
    )


def _costs(rule: Pick, front: Front) -> Array:
    """What the rule minimises, for each point."""
    costs = np.zeros(len(front))
    for name, weight in (rule.weights or {rule.best or front.objectives[0]: 1.0}).items():
        if name not in front.objectives:
            raise InputError(f"pick: there is no objective '{name}'{suggest(name, front.objectives)}")
        column = front.objectives.index(name)
        if weight:  # 0 times an endless reward has no value
            costs += front.values[:, column] * (-weight if front.maximise[column] else weight)
    return costs
