"""Every solver against enumeration, on small random models."""

import enum
import itertools
import time

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from deepdecs.synthesis.results.pareto import pareto_rows
from deepdecs.synthesis.search.problem import SearchState
from deepdecs.synthesis.search.solvers.branch_and_bound import BranchAndBound
from deepdecs.synthesis.search.solvers.scalarisation import Scalarisation
from deepdecs.synthesis.search.solvers.structure import Structure
from support.random_problems import KINDS, random_problem

SEEDS = st.integers(0, 2**31)


def best_costs(problem, columns):
    costs = problem.nondominated(columns, problem.empty().costs).costs
    return costs[pareto_rows(costs)] if len(costs) else costs


def covers(points, others, share):
    """Whether each of `others` is matched or beaten by one of `points`."""
    margins = share * np.abs(np.nan_to_num(others, posinf=0, neginf=0)) + 1e-13
    return bool((points[:, None] <= others + margins).all(axis=2).any(axis=0).all())


class Proof(enum.IntEnum):
    DECLINED, NOTHING, BOUND, EXACT = range(4)


def proof_of(problem, columns, name, steps):
    """How much the solver proves within so many steps. Whatever it claims, at any step, must hold for `columns`."""
    state, structure, truth = SearchState(problem, None, ""), Structure(problem), best_costs(problem, columns)
    solver = structure.scalarisation(state) if name == "lp" else structure.branching(state, leaf_size=1)
    if solver is None:
        return Proof.DECLINED
    for step, _ in enumerate(itertools.islice(solver.steps(time.monotonic() + 600), steps)):
        if step in (0, 1, 3, 9, 30) and (bound := solver.bound()) is not None:
            assert covers(bound, truth, 1e-9), "the bound is beaten"
    bound, found = solver.bound(), state.archive.costs
    if bound is None:
        return Proof.EXACT if len(found) and not found.shape[1] else Proof.NOTHING
    assert covers(bound, truth, 1e-9), "the bound is beaten"
    if solver.traced:
        assert covers(found[:1, :1], truth[:, :1], 2e-7)
        line = np.interp(truth[:, 0] + 2e-7 * np.abs(truth[:, 0]) + 1e-13, *found.T)
        assert (truth[:, 1] >= line - 2e-7 * np.abs(line) - 1e-13).all()
        return Proof.EXACT
    if covers(found, bound, 2e-7):
        return Proof.EXACT
    return Proof.BOUND if np.isfinite(bound).any() else Proof.NOTHING


def proofs(kind, name, objectives, *, continuous, steps=None):
    """For one problem with each of these numbers of objectives. The tests count them, or declining would pass."""
    return [
        proof_of(*random_problem(seed, kind, continuous=continuous, objectives=count), name, steps)
        for seed, count in enumerate(objectives, start=100 * KINDS.index(kind))
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_branching_ends_with_the_front_of_enumeration(kind):
    found = proofs(kind, "branching", [0, 1, 1, 2, 2, 3], continuous=False)
    assert set(found) <= {Proof.DECLINED, Proof.EXACT}
    assert found.count(Proof.EXACT) >= 4


def test_no_probabilistic_controller_beats_the_bound_of_branching():
    """A reward that may be made infinite has no bound, and many of these problems ask for one."""
    found = [proof for kind in KINDS for proof in proofs(kind, "branching", [0, 1, 2], continuous=True, steps=12)]
    assert sum(proof >= Proof.BOUND for proof in found) > len(found) / 2


@pytest.mark.parametrize(
    ("kind", "continuous"),
    [*itertools.product(["once", "retry", "for ever", "stages"], [False, True])],
)
def test_an_lp_is_exact_where_the_class_is_drawn_afresh(kind, continuous):
    """Odd queries, and ties on a threshold, may still stop one."""
    found = proofs(kind, "lp", [1] * 8 + [2] * 4 + [0] * 2, continuous=continuous, steps=40)
    assert found[:8].count(Proof.EXACT) >= 4
    assert max(found[8:12]) >= Proof.BOUND


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("kind", KINDS[4:])
def test_a_structure_that_nearly_holds_gets_no_lp(kind, continuous):
    """Wherever one is still taken, because no choice in that model repeats a round, it must be right."""
    found = proofs(kind, "lp", [1, 1, 1, 1, 2, 2], continuous=continuous, steps=40)
    assert found.count(Proof.DECLINED) >= 3


@pytest.mark.parametrize(("name", "kind"), [("lp", Scalarisation), ("branching", BranchAndBound)])
def test_these_tests_notice_a_bound_that_is_wrong_by_a_millionth(monkeypatch, name, kind):
    problem = random_problem(2, "retry", continuous=False, objectives=1)
    assert proof_of(*problem, name, None) == Proof.EXACT
    right = kind.bound
    monkeypatch.setattr(
        kind, "bound", lambda self: None if (bound := right(self)) is None else bound + 1e-6 * abs(bound)
    )
    with pytest.raises(AssertionError, match="the bound is beaten"):
        proof_of(*problem, name, None)


@given(SEEDS, st.sampled_from(KINDS))
def test_advantages_are_the_slopes_of_the_values(seed, kind):
    problem, _ = random_problem(seed, kind, continuous=True, objectives=2)
    structure, random = Structure(problem), np.random.default_rng(seed)
    assume(structure.gradient)
    options = structure.options
    shares = random.uniform(0.2, 1, len(options))
    shares /= options.totals(shares)[options.axis_of]
    option = random.integers(len(options))
    towards = np.where(options.axis_of == options.axis_of[option], np.arange(len(options)) == option, shares) - shares
    before, after = problem.evaluator.values(options.controllers(shares + np.outer([-1e-4, 1e-4], towards))).T
    assume(np.isfinite([before, after]).all())
    assert structure.gradient.advantages(shares)[option] == pytest.approx((after - before) / 2e-4, rel=1e-3, abs=1e-5)
