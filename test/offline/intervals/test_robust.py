"""With a confidence, the search is among all controllers that are robust, not only those of the estimated front."""

import dataclasses
import itertools

import numpy as np
import pytest

from deepdecs import InfeasibleError
from deepdecs.pipeline.measured_model import ConstraintSpec
from deepdecs.study.sections import ContextConfig
from deepdecs.synthesis.results.front import APPROXIMATE, ON_GRID
from deepdecs.synthesis.search.strategy import SearchOptions
from support import memory
from support.models import SAFE, robot_by_hand, robot_design

#: Outcome 0 has few inputs and no miss, so the estimates trust it more than the intervals can.
COUNTS = np.array([[[60, 30], [0, 25]], [[640, 20], [6, 219]]])
BY_Z = ContextConfig(variables=["z"], classes="measured")
ON_A_GRID = SearchOptions(grid=0.25, recheck_seconds=0)


def design_with(limit, kept=slice(None)):
    model = robot_design(COUNTS, [ConstraintSpec(SAFE.replace("=?", f">={limit}"))])
    return dataclasses.replace(model, objectives=model.objectives[kept])


def robust_by_brute_force(limit):
    """P and time of every controller of the grid whose interval of P stays above the limit."""
    bounds, rates = design_with(limit).uncertain.bounds_at(0.95), COUNTS / COUNTS.sum(axis=(0, 2), keepdims=True)
    found = []
    for table in itertools.product([0, 0.25, 0.5, 0.75, 1], repeat=4):
        controller = dict(zip(["x1Verif0", "x2Verif0", "x1Verif1", "x2Verif1"], table, strict=True))
        if bounds(controller, 0)[0] >= limit:
            found.append(robot_by_hand(*np.einsum("vkp,vp->k", rates, np.reshape(table, (2, 2)))))
    return np.array(found)


def test_one_objective_gets_the_best_robust_controller():
    model = design_with(0.97, slice(1, 2))
    (by_estimate,) = model.front(ON_A_GRID).controllers
    assert model.uncertain.bounds_at(0.95)(by_estimate, 1)[0] < 0.97
    front = model.front(ON_A_GRID, confidence=0.95)
    assert front.method == ON_GRID
    assert front.values.ravel() == pytest.approx([robust_by_brute_force(0.97)[:, 1].min()])


def test_the_front_holds_robust_controllers_that_the_estimates_call_dominated():
    model, everything = design_with(0.98), robust_by_brute_force(0.98).round(10)
    costs = np.unique(everything * [-1, 1], axis=0)
    best = [point * [-1, 1] for point in costs if (costs <= point).all(axis=1).sum() == 1]
    front = model.front(ON_A_GRID, confidence=0.95)
    assert front.values == pytest.approx(np.array(best))
    assert [one for one in front.controllers if one not in model.front(ON_A_GRID).controllers]


def test_off_the_grid_the_bound_is_met_and_the_grid_is_beaten():
    model = design_with(0.95, slice(1, 2))
    front = model.front(SearchOptions(budget=60, recheck_seconds=0, thorough=False), confidence=0.95)
    assert front.method == APPROXIMATE
    assert 0.95 - 1e-9 <= model.uncertain.bounds_at(0.95)(front.controllers[0], 1)[0] < 0.951
    assert front.values[0, 0] < robust_by_brute_force(0.95)[:, 1].min()


def test_a_refusal_says_that_every_controller_was_tried():
    evidence = memory.runs(
        np.random.default_rng(0), [(n % 20, 0.1) for n in range(300)], waits=(0.2, 0.8), context=BY_Z
    )[0]
    constraints = [ConstraintSpec("P<=0.05 [F touched]"), ConstraintSpec('R{"looks"}<=20 [F z=3]')]
    model = dataclasses.replace(memory.measured_model_of(evidence), constraints=constraints)
    with pytest.raises(InfeasibleError, match="no controller at all meets the constraints at 95 %"):
        model.front(SearchOptions(recheck_seconds=0), confidence=0.95)
