"""Which solvers suit a problem. A new solver is offered from here."""

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from typing import Protocol

from deepdecs.synthesis.search.problem import Problem, SearchState
from deepdecs.synthesis.search.solvers import quotient_mdp as joint
from deepdecs.synthesis.search.solvers.branch_and_bound import BranchAndBound
from deepdecs.synthesis.search.solvers.formulation import Goals, Options, Unsuitable, WeightedSumSolver
from deepdecs.synthesis.search.solvers.fractional_lp import FractionalLp
from deepdecs.synthesis.search.solvers.occupancy_milp import OccupancyLp
from deepdecs.synthesis.search.solvers.policy_gradient import PolicyGradient
from deepdecs.synthesis.search.solvers.policy_iteration import check_solvable
from deepdecs.synthesis.search.solvers.quotient_mdp import QuotientMdp, build_quotient_mdp
from deepdecs.synthesis.search.solvers.scalarisation import Scalarisation
from deepdecs_ros.arrays import Array


class Solver(Protocol):
    """It offers the controllers that it finds to the search's state. The search decides whether they are exact."""

    #: Whether it has proven a continuous front to be the line through the archive's points, which no bound can say.
    traced: bool

    def steps(self, deadline: float) -> Iterator[None]:
        """Yields often, and ends when it can do no more. `deadline` is by `time.monotonic`."""

    def bound(self) -> Array | None:
        """The bound proven so far, as `results.pareto` defines it."""


class Structure:
    """Each part is worked out when it is first asked for, and is None where the problem does not have it."""

    def __init__(self, problem: Problem, seconds: float = math.inf) -> None:
        """Once the parts together have taken `seconds` to work out, the rest are given up."""
        self.problem, self.goals, self._seconds = problem, Goals(problem.requirements), seconds

    @functools.cached_property
    def options(self) -> Options:
        return Options(self.problem.space)

    @functools.cached_property
    def mdps(self) -> list[tuple[list[int], QuotientMdp]] | None:
        """One for each of the evaluator's systems, with the numbers of its queries."""
        evaluator, queries = self.problem.evaluator, self.problem.requirements.queries
        # A fault of the model must stop the search, and only trying a controller finds out whether it is reached.
        if (
            evaluator.storm_rows
            or not evaluator.validity
            or evaluator.validity.may_be_fatal
            or not self.problem.space.axes
        ):
            return None
        with self._attempt() as deadline:
            return [
                (rows, self._built(joint.from_system(system, [queries[row] for row in rows]), deadline))
                for rows, system in evaluator.systems
            ]
        return None

    @functools.cached_property
    def mdp(self) -> QuotientMdp | None:
        """One quotient MDP for all the queries together."""
        if not self.mdps:
            return None
        with self._attempt() as deadline:
            mdp = self.mdps[0][1]
            if len(self.mdps) > 1:
                chain = self.problem.evaluator.chain
                mdp = self._built(joint.from_chain(chain, self.problem.requirements.queries, deadline), deadline)
            check_solvable(mdp)
            return mdp
        return None

    @functools.cached_property
    def lp(self) -> WeightedSumSolver | None:
        if not self.mdps:
            return None
        with contextlib.suppress(Unsuitable):
            return FractionalLp(self.mdps, self.goals, self._values_of)
        with contextlib.suppress(Unsuitable):
            if self.mdp:
                return OccupancyLp(self.mdp, self.goals)
        return None

    @functools.cached_property
    def gradient(self) -> PolicyGradient | None:
        with contextlib.suppress(Unsuitable):
            if self.mdps:
                return PolicyGradient(self.mdps, self.goals)
        return None

    def scalarisation(self, state: SearchState) -> Scalarisation | None:
        if self.goals.objectives > 2 or not self.lp:
            return None
        return Scalarisation(self.problem, state, self.lp, self.options, self.goals)

    def branching(self, state: SearchState, leaf_size: int) -> BranchAndBound | None:
        with contextlib.suppress(Unsuitable):
            if self.mdp:
                return BranchAndBound(self.problem, state, self.mdp, self.goals, leaf_size)
        return None

    @contextlib.contextmanager
    def _attempt(self) -> Iterator[float]:
        """Gives the deadline of a block, which ends quietly if the problem is unsuitable."""
        began = time.monotonic()
        with contextlib.suppress(Unsuitable):
            yield began + self._seconds
        self._seconds -= time.monotonic() - began

    def _built(self, queries: joint.Joint, deadline: float) -> QuotientMdp:
        evaluator = self.problem.evaluator
        return build_quotient_mdp(queries, evaluator.chain.atoms, evaluator.parameters, self.options, deadline)

    def _values_of(self, shares: Array) -> Array:
        return self.problem.evaluator.values(self.options.controllers(shares[None]))[:, 0]
