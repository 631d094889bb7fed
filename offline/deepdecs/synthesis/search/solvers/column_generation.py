"""Meeting several goals at once with a mixture of an MDP's policies, by column generation (Dantzig and Wolfe, 1960).

HiGHS finds the best mixture of the policies known so far, and its prices weigh the goals for the relaxation, which
finds the next policy. Each round also proves a *cut*: no controller's weighted sum is below the relaxation's. A cut
holds whatever the prices were, so no bound here rests on HiGHS.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from deepdecs.synthesis.results.pareto import TOLERANCE
from deepdecs.synthesis.search.solvers import highs
from deepdecs.synthesis.search.solvers.formulation import Goals
from deepdecs.synthesis.search.solvers.policy_iteration import Relaxation
from deepdecs_ros.arrays import Array

_MAX_ROUNDS = 200


class RelaxedPolicy(NamedTuple):
    costs: Array  # (goals,)
    shares: Array  # (options,): how often it takes each
    regrets: Array  # (options,): what taking the option wherever its axis is read would cost more


class Target(NamedTuple):
    """Asks for the least t with `sums @ costs <= limits + t * units`. A row whose unit is 0 is a constraint."""

    sums: Array  # (rows, goals)
    limits: Array  # (rows,)
    units: Array  # (rows,)


class Reach(NamedTuple):
    """No controller has a t below `proven`. The mixture has these shares (options,), if a policy was found."""

    proven: float
    shares: Array | None


class ColumnGeneration:
    """`cut_weights @ costs >= cut_bounds` holds for every controller of the relaxation that keeps `finite` finite."""

    def __init__(self, relaxation: Relaxation, goals: Goals, finite: Array) -> None:
        self._relaxation, self._goals, self._finite = relaxation, goals, finite
        self.policies: list[RelaxedPolicy] = []
        self.cut_weights: list[Array] = []
        self.cut_bounds: list[float] = []

    def probe(self, weights: Array) -> float:
        """Find the best policy for these weights (goals,), and return the bound of its cut."""
        goals, mdp = self._goals, self._relaxation.mdp

        def by_query(numbers: Array) -> Array:
            return np.bincount(goals.queries, numbers, len(mdp.horizons))

        optimum = self._relaxation.minimise(
            by_query(weights * goals.signs),
            finite=by_query(((weights > 0) | self._finite) & (goals.signs > 0)) > 0,
            raised=by_query((weights > 0) & (goals.signs < 0)) > 0,
        )
        self.cut_weights.append(weights)
        self.cut_bounds.append(optimum.bound)
        if math.isfinite(optimum.bound):
            taken_by = mdp.taken_by
            self.policies.append(
                RelaxedPolicy(goals.costs(optimum.values), taken_by @ optimum.flow, taken_by @ optimum.regret)
            )
        return optimum.bound

    def reach(
        self, target: Target, *, first: Array, enough: float = math.inf, within: float = 0.0, deadline: float = math.inf
    ) -> Reach:
        """Starts from the weights `first` (rows,). Stops once `enough` is proven, or t is known `within` this share."""
        proven, shares, weights, reached = -math.inf, None, first, math.inf
        if self.policies:
            reached, mixture, weights = self._mix(target)
        for _ in range(_MAX_ROUNDS):
            known = len(self.policies)
            bound = self.probe(weights @ target.sums)
            if bound == math.inf:
                return Reach(math.inf, None)
            proven = max(
                proven, float(proven_by(weights[None], np.array([bound]), target.limits[None], target.units)[0, 0])
            )
            if not self.policies:
                break
            # Where the prices find nothing better than what they came from, the mixture is the best there is.
            sums = np.array([policy.costs for policy in self.policies]) @ (weights @ target.sums)
            stalled = len(sums) == known or (known and sums[-1] >= sums[:-1].min() - 1e-14 * np.abs(sums[-1]))
            if proven >= enough:
                return Reach(proven, self.policies[-1].shares if proven < math.inf else None)
            reached, mixture, weights = self._mix(target)
            shares = mixture @ np.array([policy.shares for policy in self.policies])
            settled = math.isfinite(reached) and reached - proven <= (within + 1e-12) * abs(reached)
            if stalled or settled or not weights.any() or time.monotonic() > deadline:
                break
        return Reach(proven, shares)

    def _mix(self, target: Target) -> tuple[float, Array, Array]:
        """The least t of a mixture, that mixture (policies,), and the prices (rows,).

        While no mixture meets the constraints t is infinite, and the mixture and prices are for coming nearest to them.
        """
        excess = target.sums @ np.array([policy.costs for policy in self.policies]).T - target.limits[:, None]
        sizes = np.maximum(np.abs(excess).max(axis=1), 1e-6 * np.abs(target.limits))
        sizes = np.where(sizes > 1e-50, sizes, np.where(target.units > 0, target.units, 1))
        constraints = target.units == 0
        if not constraints.all() and (found := _least_excess(excess, target.units, sizes)):
            return found
        prices = np.zeros(len(sizes))
        if constraints.any() and (found := _least_excess(excess[constraints], sizes[constraints], sizes[constraints])):
            prices[constraints] = found[2] if found[0] > 0 else 0
            return math.inf, found[1], prices
        return math.inf, np.eye(len(self.policies))[-1], prices


def _least_excess(excess: Array, units: Array, sizes: Array) -> tuple[float, Array, Array] | None:
    """The least t with `excess @ mixture <= t * units`, the mixture and the prices. `sizes` scale the rows."""
    rows, count = excess.shape
    if rows == 1:
        return excess.min() / units[0], np.eye(count)[excess.argmin()], 1 / units
    step = 1 / (units / sizes).max()
    matrix = np.block([[excess / sizes[:, None], -(units / sizes * step)[:, None]], [np.ones(count), 0]])
    limits = highs.LinearConstraints(matrix, np.append(np.full(rows, -math.inf), 1), np.append(np.zeros(rows), 1))
    answer = highs.minimise(np.eye(count + 1)[-1], limits, low=np.append(np.zeros(count), -math.inf))
    if answer.point is None or answer.prices is None:
        return None
    return answer.bound * step, np.maximum(answer.point[:-1], 0), np.maximum(-answer.prices[:-1], 0) / sizes * step


def proven_by(weights: Array, bounds: Array, limits: Array, units: Array) -> Array:
    """(cuts, targets): the least t that each cut allows, for targets with these limits (targets, rows)."""
    unlimited = limits == math.inf
    finite_limits = np.where(unlimited, 0, limits)
    missing = bounds[:, None] - weights @ finite_limits.T
    # A sum within rounding of the constraints' does not rule them out.
    constraints = np.abs(finite_limits) * (units == 0)
    missing -= TOLERANCE * (weights @ constraints.T)
    pace = np.broadcast_to((weights @ units)[:, None], missing.shape)
    with np.errstate(over="ignore"):
        least = np.divide(missing, pace, out=np.where(missing > 0, math.inf, -math.inf), where=pace > 0)
    return np.where(weights @ unlimited.T > 0, -math.inf, least)
