"""Every solver against enumeration, on small random models."""

import itertools
import time

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from deepdecs.synthesis.results.dominance import best_rows
from deepdecs.synthesis.search.progress import SearchState
from deepdecs.synthesis.search.solvers.structure import Structure
from support.random_problems import KINDS, random_problem

SEEDS = st.integers(0, 2**31)


def best_costs(problem, columns):
    costs = problem.sift(columns, problem.empty().costs).costs
    return costs[best_rows(costs)] if len(costs) else costs


def covers(points, others, share):
    """Whether each of `others` is matched or beaten by one of `points`."""
    margins = share * np.abs(np.nan_to_num(others, posinf=0, neginf=0)) + 1e-13
    return bool((points[:, None] <= others + margins).all(axis=2).any(axis=0).all())


def solved(problem, columns, name, steps):
    """Whether the solver claims its front exact, or None if it declines. Its bound must hold after any step."""
    state, structure, truth = SearchState(problem, None, ""), Structure(problem), best_costs(problem, columns)
    solver = structure.tracer(state) if name == "programme" else structure.branching(state, leaf_size=1)
    if solver is None:
        return None
    for step, _ in enumerate(itertools.islice(solver.steps(time.monotonic() + 600), steps)):
        if step in (0, 1, 3, 9, 30) and (bound := solver.bound()) is not None:
            assert covers(bound, truth, 1e-9)
    bound, found = solver.bound(), state.archive.costs
    if bound is None:
        return bool(len(found)) and not found.shape[1]
    assert covers(bound, truth, 1e-9)
    if solver.traced:
        assert covers(found[:1, :1], truth[:, :1], 2e-7)
        line = np.interp(truth[:, 0] + 2e-7 * np.abs(truth[:, 0]) + 1e-13, *found.T)
        assert (truth[:, 1] >= line - 2e-7 * np.abs(line) - 1e-13).all()
        return True
    return covers(found, bound, 2e-7)


@settings(max_examples=60)
@given(SEEDS, st.sampled_from(KINDS), st.integers(0, 3))
def test_branching_ends_with_the_front_of_enumeration(seed, kind, objectives):
    exact = solved(*random_problem(seed, kind, continuous=False, objectives=objectives), "branching", None)
    assume(exact is not None)
    assert exact


@settings(max_examples=25)
@given(SEEDS, st.sampled_from(KINDS), st.integers(0, 2))
def test_no_probabilistic_controller_beats_the_bound_of_branching(seed, kind, objectives):
    solved(*random_problem(seed, kind, continuous=True, objectives=objectives), "branching", 12)


@settings(max_examples=100)
@given(SEEDS, st.sampled_from(KINDS), st.booleans(), st.integers(0, 2))
def test_no_controller_beats_the_bound_of_a_programme(seed, kind, continuous, objectives):
    solved(*random_problem(seed, kind, continuous=continuous, objectives=objectives), "programme", 40)


@pytest.mark.parametrize(
    ("kind", "continuous"),
    [("once", False), ("retry", False), ("for ever", False), ("once", True), ("retry", True), ("stages", True)],
)
def test_a_programme_is_found_where_the_class_is_drawn_afresh(kind, continuous):
    """The tests above would pass if every solver declined. Odd queries, and ties on a threshold, may still stop one."""
    problems = (random_problem(seed, kind, continuous=continuous, objectives=1) for seed in range(8))
    assert sum(solved(*one, "programme", None) is True for one in problems) >= 4


@pytest.mark.parametrize("kind", ["faint memory", "faint influence"])
def test_a_memory_of_a_millionth_is_no_fresh_draw(kind):
    """Wherever a programme is still taken, because no choice in that model repeats a round, it must be right."""
    outcomes = [
        solved(*random_problem(seed, kind, continuous=False, objectives=1), "programme", None) for seed in range(8)
    ]
    assert outcomes.count(None) >= 5


@given(SEEDS, st.sampled_from(KINDS))
def test_advantages_are_the_slopes_of_the_values(seed, kind):
    problem, _ = random_problem(seed, kind, continuous=True, objectives=2)
    structure, random = Structure(problem), np.random.default_rng(seed)
    assume(structure.improver)
    options = structure.options
    shares = random.uniform(0.2, 1, len(options))
    shares /= options.totals(shares)[options.axis_of]
    option = random.integers(len(options))
    towards = np.where(options.axis_of == options.axis_of[option], np.arange(len(options)) == option, shares) - shares
    before, after = problem.evaluator.values(options.controllers(shares + np.outer([-1e-4, 1e-4], towards))).T
    assume(np.isfinite([before, after]).all())
    assert structure.improver.advantages(shares)[option] == pytest.approx((after - before) / 2e-4, rel=1e-3, abs=1e-5)
