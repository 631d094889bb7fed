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
from deepdecs.synthesis.search.solvers.formulation import Goals, Options, Programme, Unsuitable
from deepdecs.synthesis.search.solvers.fractional_lp import FractionalProgramme
from deepdecs.synthesis.search.solvers.occupancy_milp import ObservationProgramme
from deepdecs.synthesis.search.solvers.policy_gradient import Improver
from deepdecs.synthesis.search.solvers.policy_iteration import check_solvable
from deepdecs.synthesis.search.solvers.quotient_mdp import Process, build_process
from deepdecs.synthesis.search.solvers.scalarisation import Tracer
from deepdecs_ros.arrays import Array


class Solver(Protocol):
    """It offers the controllers that it finds to the search's state. The search decides whether they are exact."""

    #: Whether it has proven a continuous front to be the line through the archive's points, which no bound can say.
    traced: bool

    def steps(self, deadline: float) -> Iterator[None]:
        """Yields often, and ends when it can do no more. `deadline` is by `time.monotonic`."""

    def bound(self) -> Array | None:
        """What it has proven so far, as `results.pareto` defines a bound."""


class Structure:
    """Each part is worked out when it is first asked for, and is None where the problem does not have it."""

    def __init__(self, problem: Problem, seconds: float = math.inf) -> None:
        """Once the parts together have taken `seconds` to work out, the rest are given up."""
        self.problem, self.goals, self._seconds = problem, Goals(problem.requirements), seconds

    @functools.cached_property
    def options(self) -> Options:
        return Options(self.problem.space)

    @functools.cached_property
    def processes(self) -> list[tuple[list[int], Process]] | None:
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
    def process(self) -> Process | None:
        """For all the queries together."""
        if not self.processes:
            return None
        with self._attempt() as deadline:
            process = self.processes[0][1]
            if len(self.processes) > 1:
                chain = self.problem.evaluator.chain
                process = self._built(joint.from_chain(chain, self.problem.requirements.queries, deadline), deadline)
            check_solvable(process)
            return process
        return None

    @functools.cached_property
    def programme(self) -> Programme | None:
        if not self.processes:
            return None
        with contextlib.suppress(Unsuitable):
            return FractionalProgramme(self.processes, self.goals, self._values_of)
        with contextlib.suppress(Unsuitable):
            if self.process:
                return ObservationProgramme(self.process, self.goals)
        return None

    @functools.cached_property
    def improver(self) -> Improver | None:
        with contextlib.suppress(Unsuitable):
            if self.processes:
                return Improver(self.processes, self.goals)
        return None

    def tracer(self, state: SearchState) -> Tracer | None:
        if self.goals.objectives > 2 or not self.programme:
            return None
        return Tracer(self.problem, state, self.programme, self.options, self.goals)

    def branching(self, state: SearchState, leaf_size: int) -> BranchAndBound | None:
        with contextlib.suppress(Unsuitable):
            if self.process:
                return BranchAndBound(self.problem, state, self.process, self.goals, leaf_size)
        return None

    @contextlib.contextmanager
    def _attempt(self) -> Iterator[float]:
        """Gives the deadline of a block, which ends quietly if the problem is unsuitable."""
        began = time.monotonic()
        with contextlib.suppress(Unsuitable):
            yield began + self._seconds
        self._seconds -= time.monotonic() - began

    def _built(self, queries: joint.Joint, deadline: float) -> Process:
        evaluator = self.problem.evaluator
        return build_process(queries, evaluator.chain.atoms, evaluator.parameters, self.options, deadline)

    def _values_of(self, shares: Array) -> Array:
        return self.problem.evaluator.values(self.options.controllers(shares[None]))[:, 0]
