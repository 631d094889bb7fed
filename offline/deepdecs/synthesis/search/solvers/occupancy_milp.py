"""The LP and MILP of an MDP over observations, in which each axis is read by one state and no query has a horizon.

Every stationary policy is then a controller, and a mixture of policies is matched by the controller with the same
occupancy measure, or *flow* (Altman, Constrained Markov Decision Processes). For a deterministic controller that is
only a bound. The MILP closes it, with a binary variable for each choice that may carry flow (Dolgov and Durfee, 2005).
"""

import math
import time

import numpy as np
from scipy import sparse

from deepdecs.synthesis.search.solvers import highs
from deepdecs.synthesis.search.solvers.column_generation import ColumnGeneration, Target
from deepdecs.synthesis.search.solvers.formulation import Goals, Solution, Unsuitable
from deepdecs.synthesis.search.solvers.policy_iteration import Relaxation, able_to_stay
from deepdecs.synthesis.search.solvers.quotient_mdp import QuotientMdp
from deepdecs_ros.arrays import Array

#: Past these, HiGHS's tolerances are no longer small beside the flows, or the MILP is too large.
_RAREST_STEP, _MOST_VISITS, _MAX_ENTRIES = 1e-6, 1e4, 200_000
#: The share of the bound that is given up for those tolerances, and the size to which the objective is scaled.
_ERROR_MARGIN, _SIZE_IN_HIGHS = 1e-9, 1e4


class OccupancyMilp:
    def __init__(self, mdp: QuotientMdp, goals: Goals) -> None:
        self._mdp, self._goals, choices = mdp, goals, len(mdp.owners)
        self._leaving = sparse.csr_array((np.ones(choices), np.arange(choices), mdp.starts))  # (states, choices)
        self._states = np.flatnonzero([bool(axes) and not mdp.options.mixable[axes[0]] for axes in mdp.reads])
        self._costs = goals.costs(mdp.gains).T  # (goals, choices)
        self._always_ends = not able_to_stay(mdp, np.ones(choices, dtype=bool)).any()
        self._known_visits: Array | None = None

    def minimise(self, weights: Array, limits: Array, floor: float, gap: float, deadline: float) -> Solution | None:
        """As `WeightedSumSolver.minimise`, given the LP's bound. None where this method cannot be trusted."""
        mdp, goals = self._mdp, self._goals
        steps = np.concatenate([mdp.steps.data, mdp.ends[mdp.ends > 0]])
        # Flows describe only the controllers that end, so the others must be ruled out anyway.
        finite = goals.queries[((weights > 0) | (limits < math.inf)) & (goals.signs > 0)]
        may_go_on = able_to_stay(mdp, mdp.must_end[:, finite].sum(axis=1) == 0).any()
        if may_go_on or steps.min() < _RAREST_STEP or len(steps) > _MAX_ENTRIES or not len(self._states):
            return None
        costs = weights @ self._costs
        size = abs(floor) or np.abs(costs[costs != 0]).min(initial=1.0)
        # Where a controller may wait as long as it likes, only a ceiling on the cost limits its visits.
        ceiling = math.inf if self._always_ends else floor + size
        rows = self._rows(np.vstack([self._costs, costs]), np.append(limits, ceiling))
        visits = self._most_visits(rows, deadline)
        if visits is None:
            return None
        answer = self._solve(costs * _SIZE_IN_HIGHS / size, rows, visits, gap * _SIZE_IN_HIGHS / size, deadline)
        bound = min(answer.bound * size / _SIZE_IN_HIGHS, ceiling) - _ERROR_MARGIN * size
        return Solution(max(bound, floor), None if answer.point is None else mdp.taken_by @ answer.point)

    def _rows(self, costs: Array, limits: Array) -> highs.LinearConstraints:
        """The balance of each state, then `costs` (rows, choices) within the limits that are finite."""
        mdp, limited = self._mdp, limits < math.inf
        start = np.eye(1, mdp.size)[0]
        sizes = np.where(limits[limited] == 0, 1, np.abs(limits[limited]))
        matrix = sparse.vstack([self._leaving - mdp.entering, sparse.csr_array(costs[limited] / sizes[:, None])])
        low = np.append(start, np.full(len(sizes), -math.inf))
        return highs.LinearConstraints(sparse.csr_array(matrix), low, np.append(start, limits[limited] / sizes))

    def _most_visits(self, rows: highs.LinearConstraints, deadline: float) -> Array | None:
        """A little more than each deciding state can be visited. If every path ends, the same serves all limits."""
        if self._known_visits is not None:
            return self._known_visits
        rows = self._rows(self._costs[:0], np.zeros(0)) if self._always_ends else rows
        visits = np.zeros(len(self._states))
        for place, state in enumerate(self._states):
            most = -highs.minimise(-self._leaving[[state]].toarray()[0], rows).bound
            if not abs(most) < _MOST_VISITS or time.monotonic() > deadline:
                return None
            visits[place] = 1.001 * most + 1e-8
        self._known_visits = visits if self._always_ends else None
        return visits

    def _solve(
        self, costs: Array, rows: highs.LinearConstraints, visits: Array, gap: float, deadline: float
    ) -> highs.Answer:
        """Solves the MILP. The point holds only the flows, which are zero through unselected choices."""
        mdp = self._mdp
        choices = np.flatnonzero(np.isin(mdp.owners, self._states))
        most = visits[np.searchsorted(self._states, mdp.owners[choices])]
        own_flow = sparse.csr_array((1 / most, choices, np.arange(len(choices) + 1)), shape=(len(choices), len(costs)))
        one_each = self._leaving[self._states][:, choices]
        matrix = sparse.bmat([[rows.matrix, None], [own_flow, -sparse.eye_array(len(choices))], [None, one_each]])
        low = np.concatenate([rows.low, np.full(len(choices), -math.inf), np.ones(len(visits))])
        high = np.concatenate([rows.high, np.zeros(len(choices)), np.ones(len(visits))])
        binary = np.arange(matrix.shape[1]) >= len(costs)
        answer = highs.minimise(
            np.append(costs, np.zeros(len(choices))),
            highs.LinearConstraints(matrix, low, high),
            high=np.where(binary, 1, math.inf),
            integral=binary,
            gap=gap,
            deadline=deadline,
        )
        if answer.point is None:
            return answer
        flow = answer.point[~binary]
        flow[choices] = answer.point[binary].round() * np.maximum(flow[choices], np.finfo(float).tiny)
        return answer._replace(point=flow)


class OccupancyLp:
    straight = True

    def __init__(self, mdp: QuotientMdp, goals: Goals) -> None:
        if not mdp.observable or any(horizon is not None for horizon in mdp.horizons):
            raise Unsuitable
        self._goals, self._relaxation = goals, Relaxation(mdp, np.ones(len(mdp.owners), dtype=bool))
        self._milp = OccupancyMilp(mdp, goals)

    def minimise(self, weights: Array, limits: Array, *, gap: float | None, deadline: float) -> Solution:
        limited = limits < math.inf
        sums = np.vstack([weights, np.eye(len(weights))[limited]])
        units = np.eye(len(sums))[0]
        master = ColumnGeneration(self._relaxation, self._goals, limited)
        reach = master.reach(Target(sums, np.append(0, limits[limited]), units), first=units, deadline=deadline)
        relaxed = Solution(reach.proven, reach.shares)
        if gap is None or not math.isfinite(relaxed.bound):
            return relaxed
        return self._milp.minimise(weights, limits, relaxed.bound, gap, deadline) or relaxed
