"""Whether the limits that a controller was chosen under still hold by the prediction from the test part."""

from collections.abc import Mapping

import numpy as np

from deepdecs.model.queries.pctl import Query
from deepdecs.pipeline.measured_model import bounded_by
from deepdecs.study.sections.requirements import Pick
from deepdecs.synthesis.results.requirements import Requirements, holds
from deepdecs_ros.bundle.contents import Prediction


def limit_notes(requirements: Requirements, pick: Pick | None, predictions: Mapping[str, Prediction]) -> list[str]:
    """A note on each constraint, and each limit of `pick`, that does not hold over the prediction's whole interval."""
    objectives, notes = requirements.objectives, []
    limits: list[tuple[str, Query]] = []
    for constraint, row in zip(requirements.constraints, requirements.constraint_rows, strict=True):
        if row < len(objectives):
            limits.append((objectives[row].name, constraint))
        else:
            notes.append(f"{constraint.text} is not assured: only objectives are counted again on the test part")
    queries = {objective.name: objective.query for objective in objectives}
    for relation, named in ((">=", pick.at_least), ("<=", pick.at_most)) if pick else ():
        limits += [(name, bounded_by(queries[name], relation, limit)) for name, limit in named.items()]

    for name, limit in limits:
        predicted = predictions[name]
        by_value, *by_ends = holds(limit, np.array([predicted.value, predicted.low, predicted.high]))
        if not all(by_ends):
            notes.append(
                f"the limit {name} {limit.relation} {limit.threshold:g} is not assured"
                f"{'' if by_value else ', and likely broken'}: on the test part it is "
                f"{predicted.value:.3g}, from {predicted.low:.3g} to {predicted.high:.3g}"
            )
    return notes
