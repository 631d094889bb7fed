"""The least weighted sum of the queries over all policies of a process, which no controller can go below.

Queries with a horizon are solved by backward induction. What comes after the last horizon is a stochastic shortest
path problem, solved by policy iteration from a policy that surely ends (Bertsekas and Tsitsiklis, 1991). A path may
also go on for ever. That is free where its choices gain nothing and no query must end, so there a policy may STAY.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from deepdecs.synthesis.search.solvers import kernels
from deepdecs.synthesis.search.solvers.axis_options import Unsuitable
from deepdecs.synthesis.search.solvers.decision_process import Process
from deepdecs.synthesis.search.solvers.kernels import DOOMED, STAY
from deepdecs_ros.arrays import Array

#: A choice replaces another only if it is better by this share of the values, so that rounding cannot make a cycle.
_WORTH_SWITCHING = 1e-13
#: The rounding of one step, as a share of the values. It is taken off the bound for each step that a path takes.
_ROUNDING = 4e-16
#: With rarer steps or longer paths than these, one step's gain is lost in rounding, and the optimum can be missed.
_RAREST_STEP, _LONGEST_PATH = 1e-11, 1e9
_TRACE = 1e-100
_MAX_ITERATIONS = 200
_MAX_STORED_VALUES, _MAX_SWEPT_ENTRIES = 3e7, 2e9


class Optimum(NamedTuple):
    """Where `bound` is not finite there is no policy, and the arrays are 0."""

    bound: float
    values: Array  # (queries,), of the best policy
    flow: Array  # (choices,): how often it makes each choice
    regret: Array  # (choices,): what making the choice at each visit to its state would cost more, to first order


def check_solvable(process: Process) -> None:
    """Raises Unsuitable if the process is too large, or too stiff for the bound to be trusted."""
    longest = max((horizon or 0 for horizon in process.horizons), default=0)
    if longest * process.size > _MAX_STORED_VALUES or longest * process.steps.nnz > _MAX_SWEPT_ENTRIES:
        raise Unsuitable
    if None in process.horizons:
        edges = process.steps.tocoo()
        graph = sparse.csr_array((edges.data, (process.owners[edges.row], edges.col)), shape=(process.size,) * 2)
        _, components = connected_components(graph, connection="strong")
        loops = components[process.owners[edges.row]] == components[edges.col]
        in_loop = np.isin(np.arange(len(process.owners)), edges.row[loops])
        chances = np.concatenate([edges.data[in_loop[edges.row]], process.ends[in_loop]])
        if ((chances > 0) & (chances < _RAREST_STEP)).any():
            raise Unsuitable


def able_to_stay(process: Process, among: Array) -> Array:
    """(states,): from where a path can go on for ever by these choices (choices,)."""
    return kernels.able_to_stay(sparse_parts(process.entering), process.owners, among & (process.ends == 0))


def factorised(equations: sparse.sparray) -> SuperLU:
    """Of I − P. With pivots on the diagonal, no probability is taken from another, and rare ones keep their digits."""
    return splu(sparse.csc_array(equations), diag_pivot_thresh=0, options={"SymmetricMode": True})


class Relaxation:
    """Over the policies that make only `allowed` choices (choices,)."""

    def __init__(self, process: Process, allowed: Array, hint: Array | None = None) -> None:
        self.process, self.allowed = process, allowed
        #: Policy iteration that has not ended by then gives no bound.
        self.deadline = math.inf
        #: A policy (states,) to start policy iteration near, such as that of a larger family. Afterwards, the latest.
        self.hint = hint
        self._unbounded = np.array([horizon is None for horizon in process.horizons])
        self._horizons = sorted({horizon for horizon in process.horizons if horizon is not None})
        self._policies: dict[bytes, tuple[Array, Array, Array]] = {}

    def minimise(self, weights: Array, *, finite: Array, raised: Array) -> Optimum:
        """`weights`, `finite` and `raised` are (queries,).

        `finite` marks the queries whose infinite value would rule a controller out or make the sum infinite, and
        `raised` those whose infinite value would be welcome.
        """
        process = self.process
        nothing = Optimum(-math.inf, np.zeros(len(weights)), *np.zeros((2, len(process.owners))))
        if self._gains_for_ever(weights, raised):
            return nothing
        tail = self._tail(np.where(self._unbounded, weights, 0), finite)
        if tail is None:
            return nothing
        periods = self._periods(weights, tail.values)
        least = periods[0].values[0, 0] if periods else tail.values[0]
        if least == math.inf:
            return nothing._replace(bound=math.inf)
        mass, values = np.eye(1, process.size)[0], np.zeros(len(weights))
        flow, regret, steps = np.zeros(len(process.owners)), np.zeros(len(process.owners)), sparse_parts(process.steps)
        for period in periods:
            taken = np.zeros_like(flow)
            mass = kernels.follow(process.starts, steps, period.costs, period.values, mass, taken, regret)
            values += np.where(period.counted, taken @ process.gains, 0)
            flow += taken
        if self._unbounded.any():
            taken, more_regret = tail.flow_and_regret(process, mass)
            values += np.where(self._unbounded, taken @ process.gains, 0)
            flow, regret = flow + taken, regret + more_regret
        if not flow.sum() < _LONGEST_PATH:
            return nothing
        size = np.abs(weights) @ (flow @ np.abs(process.gains))
        doubt = (_ROUNDING + tail.unused_gain) * flow.sum() * size
        return Optimum(float(least - doubt), values, flow, regret)

    def _gains_for_ever(self, weights: Array, raised: Array) -> bool:
        """Whether some policy may make the sum minus infinity."""
        process = self.process
        for query in np.flatnonzero(process.must_end.any(axis=0)):
            tempting = raised[query] or (weights[query] and process.gains[:, query].min() < 0)
            if tempting and able_to_stay(process, self.allowed & process.must_end[:, query]).any():
                return True
        return False

    def _tail(self, weights: Array, finite: Array) -> "_Tail | None":
        """Policy iteration for the queries without a horizon. None if rounding or the time keeps it from an answer."""
        process = self.process
        if not self._unbounded.any():
            return _Tail(np.zeros(process.size))
        key = np.concatenate([weights != 0, finite]).tobytes()
        if key not in self._policies:
            idle = ~process.gains[:, weights != 0].any(axis=1) & ~process.must_end[:, finite].any(axis=1)
            may_stay = able_to_stay(process, self.allowed & idle)
            first = self._first_policy(may_stay)
            keeps_staying = self.allowed & idle & (process.ends + process.steps @ ~may_stay == 0)
            staying = kernels.cheapest_choices(process.starts, 1.0 - keeps_staying)[may_stay]
            self._policies[key] = first, may_stay, staying
        policy, may_stay, staying = self._policies[key]
        costs = np.where(self.allowed, process.gains @ weights, math.inf)
        sizes, alive = np.abs(process.gains) @ np.abs(weights), policy != DOOMED
        for _ in range(_MAX_ITERATIONS):
            try:
                factors = factorised(_equations(process, policy))
            except RuntimeError:  # singular
                return None
            both = factors.solve(np.where(policy >= 0, [costs[policy], sizes[policy]], 0).T)
            values, size = np.where(alive, both[:, 0], math.inf), np.abs(both[:, 1])
            to_go = costs + process.steps @ values
            best = kernels.cheapest_choices(process.starts, to_go)
            stays = may_stay & (to_go[best] > 0)
            gain = np.zeros(process.size)
            gain[alive] = np.where(policy >= 0, to_go[policy], 0)[alive] - np.where(stays, 0, to_go[best])[alive]
            # Solving mixes the states' rounding, so a state worth exactly 0 is measured against the others.
            noise = np.maximum(size, 1e-3 * size[0] + 1e-6 * size.max()) + np.finfo(float).tiny
            switch = gain > _WORTH_SWITCHING * noise
            if not switch.any():
                self._policies[key] = policy, may_stay, staying  # the next weights are likely to be near
                self.hint = policy
                return _Tail(values, policy, staying, to_go, factors, float((gain / noise).max()))
            if time.monotonic() > self.deadline:
                break
            policy = np.where(switch, np.where(stays, STAY, best), policy)
        return None

    def _first_policy(self, may_stay: Array) -> Array:
        """One that surely ends or stays. It follows the hint from every state where that does so too."""
        process = self.process

        def sure(allowed: Array, staying: Array) -> Array:
            return kernels.sure_to_end(
                sparse_parts(process.entering), process.owners, allowed, process.ends > 0, staying
            )

        policy = sure(self.allowed, may_stay)
        if self.hint is None:
            return policy
        kept = (self.hint >= 0) & self.allowed[self.hint]
        hinted = np.where(kept[process.owners], self.hint[process.owners] == np.arange(len(self.allowed)), self.allowed)
        following = sure(hinted, may_stay & ~kept)
        return np.where(following == DOOMED, policy, following)

    def _periods(self, weights: Array, last_values: Array) -> list["_Period"]:
        """The stretches of time between one horizon and the next, in order."""
        process, periods = self.process, []
        for start, stop in reversed(list(zip([0, *self._horizons], self._horizons, strict=False))):
            counted = np.array([horizon is None or horizon >= stop for horizon in process.horizons])
            costs = np.where(self.allowed, process.gains @ np.where(counted, weights, 0), math.inf)
            values = np.empty((stop - start + 1, process.size))
            values[-1] = last_values
            kernels.induct(process.starts, sparse_parts(process.steps), costs, values)
            periods.append(_Period(counted, costs, values))
            last_values = values[0]
        return periods[::-1]


class _Period(NamedTuple):
    counted: Array  # (queries,): which still gain
    costs: Array  # (choices,)
    values: Array  # (times + 1, states)


class _Tail(NamedTuple):
    values: Array  # (states,)
    policy: Array = np.zeros(0, dtype=int)
    staying: Array = np.zeros(0, dtype=int)  # a way to STAY, as a choice for each state that can
    to_go: Array = np.zeros(0)  # (choices,)
    factors: SuperLU = None
    unused_gain: float = 0.0  # the most that a switch would still gain in one step, as a share of the values

    def flow_and_regret(self, process: Process, mass: Array) -> tuple[Array, Array]:
        """Both (choices,), for paths that start from `mass` (states,)."""
        visits = np.abs(self.factors.solve(mass, trans="T"))
        moving, flow = self.policy >= 0, np.zeros(len(process.owners))
        flow[self.policy[moving]] = visits[moving]
        if visits[self.policy == STAY].any():
            # Too little to count, but it tells a controller how to stay wherever nothing else is asked of it.
            flow[self.staying] += _TRACE
        regret, met = np.zeros_like(flow), ((visits > 0) & (self.policy != DOOMED))[process.owners]
        owners = process.owners[met]
        regret[met] = visits[owners] * np.maximum(self.to_go[met] - self.values[owners], 0)
        return flow, regret


def _equations(process: Process, policy: Array) -> sparse.csc_array:
    """I − P, where P holds the policy's steps, and none from a state that stays or is doomed."""
    starts, columns, entries = kernels.identity_minus(sparse_parts(process.steps), policy)
    return sparse.csr_array((entries, columns, starts), shape=(process.size, process.size)).tocsc()


def sparse_parts(matrix: sparse.csr_array) -> kernels.Sparse:
    return matrix.indptr, matrix.indices, matrix.data
