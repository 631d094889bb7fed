"""The least weighted sum of the queries over all policies of the quotient MDP: a lower bound for every controller.

Queries with a horizon are solved by backward induction. What comes after the last horizon is a stochastic shortest
path problem, solved by policy iteration from a proper policy (Bertsekas and Tsitsiklis, 1991). A path may also go on
for ever. That is free where its choices gain nothing and no query must end, so there a policy may STAY.

In the compiled loops, `steps` is (row starts, columns, values) of a CSR matrix.
"""

import math
import time
from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from deepdecs.synthesis.search.solvers.formulation import Unsuitable
from deepdecs.synthesis.search.solvers.quotient_mdp import QuotientMdp
from deepdecs_ros.arrays import Array

Sparse = tuple[Array, Array, Array]
#: In a policy, in place of a choice.
STAY, DOOMED = -1, -2


@numba.njit(cache=True, nogil=True)
def _able_to_stay(entering: Sparse, owners: Array, candidates: Array) -> Array:
    """(states,): from where a path can go on for ever by `candidates` (choices,), none of which may end it.

    `entering` has a row for each state, with the choices that lead into it.
    """
    starts, choices, _ = entering
    usable, counts = candidates.copy(), np.zeros(len(starts) - 1, np.int64)
    for choice in np.flatnonzero(usable):
        counts[owners[choice]] += 1
    pending = list(np.flatnonzero(counts == 0))
    while pending:
        state = pending.pop()
        for choice in choices[starts[state] : starts[state + 1]]:
            if usable[choice]:
                usable[choice] = False
                counts[owners[choice]] -= 1
                if not counts[owners[choice]]:
                    pending.append(owners[choice])
    return counts > 0


@numba.njit(cache=True, nogil=True)
def sure_to_end(entering: Sparse, owners: Array, allowed: Array, ending: Array, may_stay: Array) -> Array:
    """A policy (states,) that surely ends each path, or takes it to a state that may STAY. It is DOOMED where none can.

    The usual fixed point: work back from the ends, give up the choices that risk a state left over, and start again.
    """
    starts, choices, _ = entering
    safe = allowed.copy()
    while True:
        policy = np.where(may_stay, STAY, DOOMED)
        for choice in np.flatnonzero(safe & ending):
            if policy[owners[choice]] == DOOMED:
                policy[owners[choice]] = choice
        reached, done = list(np.flatnonzero(policy != DOOMED)), 0
        while done < len(reached):
            for choice in choices[starts[reached[done]] : starts[reached[done] + 1]]:
                if safe[choice] and policy[owners[choice]] == DOOMED:
                    policy[owners[choice]] = choice
                    reached.append(owners[choice])
            done += 1
        settled = True
        for state in np.flatnonzero(policy == DOOMED):
            for choice in choices[starts[state] : starts[state + 1]]:
                settled &= not safe[choice]
                safe[choice] = False
        if settled:
            return policy


@numba.njit(cache=True, nogil=True)
def cheapest_choices(starts: Array, costs: Array) -> Array:
    """(states,): each state's first choice of least cost."""
    best = starts[:-1].copy()
    for state in range(len(best)):
        for choice in range(starts[state] + 1, starts[state + 1]):
            if costs[choice] < costs[best[state]]:
                best[state] = choice
    return best


@numba.njit(cache=True, nogil=True, inline="always")
def _cost_to_go(steps: Sparse, choice: int, cost: float, following: Array) -> float:
    # Unsigned, so that no index is tested for counting from the end.
    for entry in range(np.uint64(steps[0][choice]), np.uint64(steps[0][choice + 1])):
        cost += steps[2][entry] * following[np.uint64(steps[1][entry])]
    return cost


@numba.njit(cache=True, nogil=True)
def induct(starts: Array, steps: Sparse, costs: Array, values: Array) -> None:
    """Backward induction: fill values (times + 1, states) from its last row. A barred choice costs infinity."""
    for step in range(len(values) - 2, -1, -1):
        following = values[step + 1]
        for state in range(len(starts) - 1):
            least = np.inf
            for choice in range(starts[state], starts[state + 1]):
                if costs[choice] < np.inf:
                    least = min(least, _cost_to_go(steps, choice, costs[choice], following))
            values[step, state] = least


@numba.njit(cache=True, nogil=True)
def follow(starts: Array, steps: Sparse, costs: Array, values: Array, mass: Array, flow: Array, regret: Array) -> Array:
    """Move `mass` (states,) on by the best choices of `induct`, and return where it ends up.

    It adds to each choice's `flow` the mass that takes it, and to its `regret` what taking it would have cost more.
    """
    for step in range(len(values) - 1):
        moved, following = np.zeros_like(mass), values[step + 1]
        for state in range(len(mass)):
            if not mass[state]:
                continue
            best = starts[state]
            if starts[state + 1] - best > 1:
                least = np.inf
                for choice in range(starts[state], starts[state + 1]):
                    if costs[choice] < np.inf:
                        cost = _cost_to_go(steps, choice, costs[choice], following)
                        regret[choice] += mass[state] * max(cost - values[step, state], 0.0)
                        if cost < least:
                            best, least = choice, cost
            flow[best] += mass[state]
            for entry in range(steps[0][best], steps[0][best + 1]):
                moved[steps[1][entry]] += mass[state] * steps[2][entry]
        mass = moved
    return mass


@numba.njit(cache=True, nogil=True)
def identity_minus(steps: Sparse, policy: Array) -> Sparse:
    """I − P, where row s of P is that of the choice `policy[s]`, or empty where that is negative."""
    starts = np.zeros(len(policy) + 1, np.int32)
    columns, entries = np.empty(len(steps[1]) + len(policy), np.int32), np.empty(len(steps[1]) + len(policy))
    for state, choice in enumerate(policy):
        diagonal = filled = starts[state]
        columns[diagonal], entries[diagonal] = state, 1.0
        for entry in range(steps[0][choice], steps[0][choice + 1]) if choice >= 0 else range(0):
            if steps[1][entry] == state:
                entries[diagonal] -= steps[2][entry]
            else:
                filled += 1
                columns[filled], entries[filled] = steps[1][entry], -steps[2][entry]
        starts[state + 1] = filled + 1
    return starts, columns[: starts[-1]], entries[: starts[-1]]


@numba.njit(cache=True, nogil=True)
def bounded_advantages(starts: Array, steps: Sparse, chances: Array, gains: Array, horizon: int) -> Array:
    """(choices,): summed over time, the mass in each choice's state times what the choice gains beyond the policy."""
    states = len(starts) - 1
    values, made = np.zeros((horizon + 1, states)), np.flatnonzero(chances)
    owners = np.searchsorted(starts, made, side="right") - 1
    for step in range(horizon - 1, -1, -1):
        following = values[step + 1]
        for index, taken in enumerate(made):
            values[step, owners[index]] += chances[taken] * _cost_to_go(steps, taken, gains[taken], following)
    found, mass = np.zeros(len(chances)), np.zeros(states)
    mass[0] = 1
    for step in range(horizon):
        moved, following = np.zeros(states), values[step + 1]
        for state in np.flatnonzero(mass):
            for choice in range(starts[state], starts[state + 1]):
                if chances[choice] < 1:
                    found[choice] += mass[state] * (
                        _cost_to_go(steps, choice, gains[choice], following) - values[step, state]
                    )
                for entry in range(steps[0][choice], steps[0][choice + 1]) if chances[choice] else range(0):
                    moved[steps[1][entry]] += mass[state] * chances[choice] * steps[2][entry]
        mass = moved
    return found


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


def check_solvable(mdp: QuotientMdp) -> None:
    """Raises Unsuitable if the MDP is too large, or too stiff for the bound to be trusted."""
    longest = max((horizon or 0 for horizon in mdp.horizons), default=0)
    if longest * mdp.size > _MAX_STORED_VALUES or longest * mdp.steps.nnz > _MAX_SWEPT_ENTRIES:
        raise Unsuitable
    if None in mdp.horizons:
        edges = mdp.steps.tocoo()
        graph = sparse.csr_array((edges.data, (mdp.owners[edges.row], edges.col)), shape=(mdp.size,) * 2)
        _, components = connected_components(graph, connection="strong")
        loops = components[mdp.owners[edges.row]] == components[edges.col]
        in_loop = np.isin(np.arange(len(mdp.owners)), edges.row[loops])
        chances = np.concatenate([edges.data[in_loop[edges.row]], mdp.ends[in_loop]])
        if ((chances > 0) & (chances < _RAREST_STEP)).any():
            raise Unsuitable


def able_to_stay(mdp: QuotientMdp, among: Array) -> Array:
    """(states,): from where a path can go on for ever by these choices (choices,)."""
    return _able_to_stay(sparse_parts(mdp.entering), mdp.owners, among & (mdp.ends == 0))


def factorised(equations: sparse.sparray) -> SuperLU:
    """The LU factors of I − P. Diagonal pivots avoid cancellation, so small probabilities stay accurate."""
    return splu(sparse.csc_array(equations), diag_pivot_thresh=0, options={"SymmetricMode": True})


class Relaxation:
    """Over the policies that make only `allowed` choices (choices,)."""

    def __init__(self, mdp: QuotientMdp, allowed: Array, hint: Array | None = None) -> None:
        self.mdp, self.allowed = mdp, allowed
        #: Policy iteration that has not ended by then gives no bound.
        self.deadline = math.inf
        #: A policy (states,) to start policy iteration near, such as that of a larger family. Afterwards, the latest.
        self.hint = hint
        self._unbounded = np.array([horizon is None for horizon in mdp.horizons])
        self._horizons = sorted({horizon for horizon in mdp.horizons if horizon is not None})
        self._policies: dict[bytes, tuple[Array, Array, Array]] = {}

    def minimise(self, weights: Array, *, finite: Array, raised: Array) -> Optimum:
        """`weights`, `finite` and `raised` are (queries,).

        `finite` marks the queries whose infinite value would rule a controller out or make the sum infinite, and
        `raised` those whose infinite value would be welcome.
        """
        mdp = self.mdp
        nothing = Optimum(-math.inf, np.zeros(len(weights)), *np.zeros((2, len(mdp.owners))))
        if self._gains_for_ever(weights, raised):
            return nothing
        tail = self._tail(np.where(self._unbounded, weights, 0), finite)
        if tail is None:
            return nothing
        periods = self._periods(weights, tail.values)
        least = periods[0].values[0, 0] if periods else tail.values[0]
        if least == math.inf:
            return nothing._replace(bound=math.inf)
        mass, values = np.eye(1, mdp.size)[0], np.zeros(len(weights))
        flow, regret, steps = np.zeros(len(mdp.owners)), np.zeros(len(mdp.owners)), sparse_parts(mdp.steps)
        for period in periods:
            taken = np.zeros_like(flow)
            mass = follow(mdp.starts, steps, period.costs, period.values, mass, taken, regret)
            values += np.where(period.counted, taken @ mdp.gains, 0)
            flow += taken
        if self._unbounded.any():
            taken, more_regret = tail.flow_and_regret(mdp, mass)
            values += np.where(self._unbounded, taken @ mdp.gains, 0)
            flow, regret = flow + taken, regret + more_regret
        if not flow.sum() < _LONGEST_PATH:
            return nothing
        size = np.abs(weights) @ (flow @ np.abs(mdp.gains))
        margin = (_ROUNDING + tail.unused_gain) * flow.sum() * size
        return Optimum(float(least - margin), values, flow, regret)

    def _gains_for_ever(self, weights: Array, raised: Array) -> bool:
        """Whether some policy may make the sum minus infinity."""
        mdp = self.mdp
        for query in np.flatnonzero(mdp.must_end.any(axis=0)):
            tempting = raised[query] or (weights[query] and mdp.gains[:, query].min() < 0)
            if tempting and able_to_stay(mdp, self.allowed & mdp.must_end[:, query]).any():
                return True
        return False

    def _tail(self, weights: Array, finite: Array) -> "_Tail | None":
        """Policy iteration for the queries without a horizon. None if rounding or the time keeps it from an answer."""
        mdp = self.mdp
        if not self._unbounded.any():
            return _Tail(np.zeros(mdp.size))
        key = np.concatenate([weights != 0, finite]).tobytes()
        if key not in self._policies:
            idle = ~mdp.gains[:, weights != 0].any(axis=1) & ~mdp.must_end[:, finite].any(axis=1)
            may_stay = able_to_stay(mdp, self.allowed & idle)
            first = self._first_policy(may_stay)
            keeps_staying = self.allowed & idle & (mdp.ends + mdp.steps @ ~may_stay == 0)
            staying = cheapest_choices(mdp.starts, 1.0 - keeps_staying)[may_stay]
            self._policies[key] = first, may_stay, staying
        policy, may_stay, staying = self._policies[key]
        costs = np.where(self.allowed, mdp.gains @ weights, math.inf)
        sizes, alive = np.abs(mdp.gains) @ np.abs(weights), policy != DOOMED
        for _ in range(_MAX_ITERATIONS):
            try:
                factors = factorised(_equations(mdp, policy))
            except RuntimeError:  # singular
                return None
            both = factors.solve(np.where(policy >= 0, [costs[policy], sizes[policy]], 0).T)
            values, size = np.where(alive, both[:, 0], math.inf), np.abs(both[:, 1])
            to_go = costs + mdp.steps @ values
            best = cheapest_choices(mdp.starts, to_go)
            stays = may_stay & (to_go[best] > 0)
            gain = np.zeros(mdp.size)
            gain[alive] = np.where(policy >= 0, to_go[policy], 0)[alive] - np.where(stays, 0, to_go[best])[alive]
            # Solving mixes the states' rounding, so a state worth exactly 0 is measured against the others.
            noise = np.maximum(size, 1e-3 * size[0] + 1e-6 * size.max()) + np.finfo(float).tiny
            switch = gain > _WORTH_SWITCHING * noise
            if not switch.any():
                tied = to_go <= (values + 10 * _WORTH_SWITCHING * noise)[mdp.owners]
                if _may_be_stiff(mdp) and _is_stiff(mdp, policy, tied & (to_go < math.inf)):
                    return None
                self._policies[key] = policy, may_stay, staying  # the next weights are likely to be near
                self.hint = policy
                return _Tail(values, policy, staying, to_go, factors, float((gain / noise).max()))
            if time.monotonic() > self.deadline:
                break
            policy = np.where(switch, np.where(stays, STAY, best), policy)
        return None

    def _first_policy(self, may_stay: Array) -> Array:
        """One that surely ends or stays. It follows the hint from every state where that does so too."""
        mdp = self.mdp

        def sure(allowed: Array, staying: Array) -> Array:
            return sure_to_end(sparse_parts(mdp.entering), mdp.owners, allowed, mdp.ends > 0, staying)

        policy = sure(self.allowed, may_stay)
        if self.hint is None:
            return policy
        kept = (self.hint >= 0) & self.allowed[self.hint]
        hinted = np.where(kept[mdp.owners], self.hint[mdp.owners] == np.arange(len(self.allowed)), self.allowed)
        following = sure(hinted, may_stay & ~kept)
        return np.where(following == DOOMED, policy, following)

    def _periods(self, weights: Array, last_values: Array) -> list["_Period"]:
        """The stretches of time between one horizon and the next, in order."""
        mdp, periods = self.mdp, []
        for start, stop in reversed(list(zip([0, *self._horizons], self._horizons, strict=False))):
            counted = np.array([horizon is None or horizon >= stop for horizon in mdp.horizons])
            costs = np.where(self.allowed, mdp.gains @ np.where(counted, weights, 0), math.inf)
            values = np.empty((stop - start + 1, mdp.size))
            values[-1] = last_values
            induct(mdp.starts, sparse_parts(mdp.steps), costs, values)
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

    def flow_and_regret(self, mdp: QuotientMdp, mass: Array) -> tuple[Array, Array]:
        """Both (choices,), for paths that start from `mass` (states,)."""
        visits = np.abs(self.factors.solve(mass, trans="T"))
        moving, flow = self.policy >= 0, np.zeros(len(mdp.owners))
        flow[self.policy[moving]] = visits[moving]
        if visits[self.policy == STAY].any():
            # Too little to count, but it tells a controller how to stay wherever nothing else is asked of it.
            flow[self.staying] += _TRACE
        regret, met = np.zeros_like(flow), ((visits > 0) & (self.policy != DOOMED))[mdp.owners]
        owners = mdp.owners[met]
        regret[met] = visits[owners] * np.maximum(self.to_go[met] - self.values[owners], 0)
        return flow, regret


def _is_stiff(mdp: QuotientMdp, policy: Array, among: Array) -> bool:
    """Whether these choices (choices,) can turn a proper policy into one whose paths are too long for rounding.

    A loop that is left once in 10¹⁵ steps gains too little in one step to be seen, however much it gains in all. This
    is policy iteration for the longest path, which gives up a choice once it closes a loop for good.
    """
    among, steps = among.copy(), None
    for _ in range(_MAX_ITERATIONS):
        if steps is None:
            try:
                steps = factorised(_equations(mdp, policy)).solve((policy >= 0).astype(float))
            except RuntimeError:  # singular
                return True
            if not np.abs(steps).max() < _LONGEST_PATH:
                return True
        longer = np.where(among, 1 + mdp.steps @ steps, -math.inf)
        best = cheapest_choices(mdp.starts, -longer)
        switch = longer[best] > steps + 1e-3
        if not switch.any():
            break
        trial, made = np.where(switch, best, policy), np.zeros_like(among)
        made[trial[trial >= 0]] = True
        trapped = able_to_stay(mdp, made) & switch
        among[best[trapped]] = False
        if not trapped.any():
            policy, steps = trial, None
    return False


def _may_be_stiff(mdp: QuotientMdp) -> bool:
    """Whether any choices can. Few models have such a loop, and the rest are spared the test in each family."""
    if "stiff" not in mdp.memo:
        every, entering = np.ones(len(mdp.owners), dtype=bool), sparse_parts(mdp.entering)
        policy = sure_to_end(entering, mdp.owners, every, mdp.ends > 0, np.zeros(mdp.size, dtype=bool))
        mdp.memo["stiff"] = _is_stiff(mdp, policy, every)
    return mdp.memo["stiff"]


def _equations(mdp: QuotientMdp, policy: Array) -> sparse.csc_array:
    """I − P, where P holds the policy's steps, and none from a state that stays or is doomed."""
    starts, columns, entries = identity_minus(sparse_parts(mdp.steps), policy)
    return sparse.csr_array((entries, columns, starts), shape=(mdp.size, mdp.size)).tocsc()


def sparse_parts(matrix: sparse.csr_array) -> Sparse:
    return matrix.indptr, matrix.indices, matrix.data
