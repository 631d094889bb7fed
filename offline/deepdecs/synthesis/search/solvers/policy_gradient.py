"""Policy improvement: which changes to a controller are worth evaluating.

One pass backwards gives each state's value, and one forwards gives its visits. Together they give the *advantage* of
every option at once: how each query would change, to first order, if the option were taken wherever its axis is read.
That is the policy gradient (Sutton, McAllester, Singh and Mansour, 1999). It costs about as much as a few evaluations,
where the neighbours themselves may cost a thousand. It only suggests: the evaluator has the last word.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from deepdecs.synthesis.results.pareto import clear_dominated, spans
from deepdecs.synthesis.search.solvers.formulation import Goals, Unsuitable
from deepdecs.synthesis.search.solvers.policy_iteration import bounded_advantages, factorised, sparse_parts
from deepdecs.synthesis.search.solvers.quotient_mdp import QuotientMdp
from deepdecs_ros.arrays import Array

_DISCOUNT = 1 - 1e-9  # keeps the values finite under a controller that never ends
_MAX_STORED_VALUES = 3e7
_SINGLE_MOVES, _DIRECTIONS = 24, 4
#: How far the directions stray from the front's normal, as a logarithm, and over what share of the front that is taken.
_SPREAD, _NEARBY = 0.4, 0.05


class PolicyGradient:
    def __init__(self, mdps: Sequence[tuple[list[int], QuotientMdp]], goals: Goals) -> None:
        if any((mdp.horizons[0] or 0) * mdp.size > _MAX_STORED_VALUES for _, mdp in mdps):
            raise Unsuitable
        self._mdps, self._goals, self._options = mdps, goals, mdps[0][1].options

    def advantages(self, shares: Array) -> Array:
        """(options, queries), for the controller with these shares."""
        found = np.zeros((len(shares), sum(len(rows) for rows, _ in self._mdps)))
        for rows, mdp in self._mdps:
            by_choice = _advantages(mdp, mdp.chances(shares))
            # Where a state reads several axes, an option's advantage is that with the others as they are.
            others = mdp.chances(np.maximum(shares, 1e-30))
            found[:, rows] = mdp.taken_by @ (others[:, None] * by_choice) / np.maximum(shares, 1e-30)[:, None]
        return found

    def moves(self, column: Array, values: Array, front: Array, random: np.random.Generator) -> Array:
        """Controllers (parameters, n) near one with these values (queries,), that are expected to improve the front."""
        goals, options = self._goals, self._options
        shares, costs = options.shares(column), goals.costs(values)
        changes = goals.costs(self.advantages(shares))  # (options, goals)
        normal = _normal(costs[: goals.objectives], front)
        moved = self._single(shares, costs, changes, front, random)
        for _ in range(_DIRECTIONS if goals.objectives > 1 else 1):
            weights = normal * np.exp(random.normal(0, _SPREAD, goals.objectives))
            gains = changes[:, : goals.objectives] @ weights
            # Each axis's best option, the best axes first. More of them are taken in doubling steps.
            best = np.flatnonzero(options.cheapest(gains))
            best = best[np.argsort(gains[best])][: np.count_nonzero(gains[best] < -1e-12)]
            moved += [self._taking(shares, best[: 2**power]) for power in range(1, len(best).bit_length() + 1)]
        return options.controllers(np.unique(np.reshape(moved, (-1, len(options))), axis=0))

    def _single(
        self, shares: Array, costs: Array, changes: Array, front: Array, random: np.random.Generator
    ) -> list[Array]:
        """Some of the changes to one axis whose expected costs meet the constraints, and no point covers."""
        expected = costs + changes
        promising = (expected <= self._goals.limits).all(axis=1) & (shares < 1)
        expected = np.ascontiguousarray(expected[:, : self._goals.objectives])
        clear_dominated(front, expected, promising)
        # Those that would get furthest ahead of the front are likeliest to be drawn.
        taken = np.flatnonzero(promising)
        ahead = ((front - expected[taken, None]) / spans(front)).max(axis=2, initial=0).min(axis=1, initial=1)
        order = np.argsort(-ahead * random.uniform(0.5, 1, len(ahead)))
        return [self._taking(shares, taken[[place]]) for place in order[:_SINGLE_MOVES]]

    def _taking(self, shares: Array, taken: Array) -> Array:
        moved = np.where(np.isin(self._options.axis_of, self._options.axis_of[taken]), 0, shares)
        moved[taken] = 1
        return moved


def _normal(costs: Array, front: Array) -> Array:
    """Weights (objectives,) under which the front is about level near these costs."""
    units = spans(front)
    distances = np.abs(np.nan_to_num((front - costs) / units, nan=np.inf)).max(axis=1, initial=0)
    nearby = front[distances <= max(_NEARBY, np.sort(distances)[:3].max())]
    return np.asarray(1 / spans(nearby))


def _advantages(mdp: QuotientMdp, chances: Array) -> Array:
    """(choices, queries): the visits to each choice's state, times what the choice gains beyond the state's value."""
    horizon = mdp.horizons[0]
    if horizon is not None:
        steps = sparse_parts(mdp.steps)
        columns = [bounded_advantages(mdp.starts, steps, chances, gains.copy(), horizon) for gains in mdp.gains.T]
        return np.column_stack(columns)
    policy = sparse.csr_array((chances, np.arange(len(chances)), mdp.starts), shape=(mdp.size, len(chances)))
    factors = factorised(sparse.eye_array(mdp.size) - _DISCOUNT * (policy @ mdp.steps))
    values, visits = factors.solve(policy @ mdp.gains), factors.solve(np.eye(1, mdp.size)[0], trans="T")
    to_go = mdp.gains + _DISCOUNT * (mdp.steps @ values)
    return np.asarray(visits[mdp.owners, None] * (to_go - values[mdp.owners]))
