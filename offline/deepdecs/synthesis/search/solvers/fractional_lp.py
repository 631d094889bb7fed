"""The LP or MILP of queries that are linear, or linear-fractional, in the shares x of the options.

Two structures of the chain give that form:
- *Fixed visits.* No choice changes which decisions come later, or when: value = a·x.
- *Renewal.* A choice changes only whether another round follows, and each round draws its decision from the same
  distribution. The rounds are a geometric series: value = a·x / b·x.

A limit on a ratio is the linear row (a − limit × b)·x ≤ 0. A ratio is minimised by Dinkelbach's method (1967): the
least ratio is the λ at which the least (a − λb)·x is 0. The variables come in *blocks* that each sum to 1: one for each
set of axes that a decision reads, with a variable for each combination of their options.
"""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepdecs.synthesis.search.solvers import highs
from deepdecs.synthesis.search.solvers.formulation import Goals, Solution, Unsuitable
from deepdecs.synthesis.search.solvers.policy_iteration import able_to_stay, factorised
from deepdecs.synthesis.search.solvers.quotient_mdp import QuotientMdp
from deepdecs_ros.arrays import Array

_SAME = 1e-13
_MAX_VISITS = 1e5  # each multiplies the differences that count as the same
_MAX_DENSE_ENTRIES = 3e7
_MAX_HORIZON = 100_000


class RatioForm(NamedTuple):
    """value = base + gains·x / ends·x, or without `ends`, base + gains·x. Here x is 1 for each choice that is made."""

    base: Array  # (queries,)
    gains: Array  # (deciding choices, queries)
    ends: Array | None = None  # (deciding choices,)


def find_ratio(mdp: QuotientMdp) -> RatioForm:
    """The ratio form of queries with one horizon. Raises Unsuitable if they have neither structure."""
    horizon = mdp.horizons[0]
    return _without_horizon(mdp) if horizon is None else _within(mdp, horizon)


def same(first: Array, second: Array) -> bool:
    """Equal but for rounding, entry by entry, so that a rare event counts as much as a common one."""
    return bool((np.abs(first - second) <= _SAME * np.maximum(np.abs(first), np.abs(second))).all())


def _without_horizon(mdp: QuotientMdp) -> RatioForm:
    chosen, decisions = mdp.deciding[mdp.owners], np.flatnonzero(mdp.deciding)
    if mdp.deciding[0] or able_to_stay(mdp, ~chosen).any():
        raise Unsuitable
    if len(mdp.owners) * len(decisions) > _MAX_DENSE_ENTRIES:
        raise Unsuitable
    # For each choice, up to the next decision: where that comes, the chance that none does, and the gains.
    direct = np.column_stack([mdp.steps[:, decisions].toarray(), mdp.ends, mdp.gains])
    passing = mdp.steps[:, np.flatnonzero(~mdp.deciding)]
    from_passing = factorised(sparse.eye_array(passing.shape[1]) - passing[~chosen]).solve(direct[~chosen])
    from_choices = direct[chosen] + passing[chosen] @ from_passing
    onward, ends, gains = np.split(from_choices, [len(decisions), len(decisions) + 1], axis=1)
    if np.abs(from_passing[:, : len(decisions) + 1].sum(axis=1) - 1).max() > _SAME * _MAX_VISITS:
        raise Unsuitable  # a loop between decisions is left so rarely that its digits are lost
    first, base = from_passing[0, : len(decisions)], from_passing[0, len(decisions) + 1 :]
    owners = np.searchsorted(decisions, mdp.owners[chosen])
    first_choices = np.searchsorted(owners, np.arange(len(decisions)))
    if same(onward, onward[first_choices][owners]) and not able_to_stay(mdp, np.ones_like(chosen)).any():
        with contextlib.suppress(np.linalg.LinAlgError):
            visits = np.linalg.solve(np.eye(len(decisions)) - onward[first_choices].T, first)
            if np.abs(visits).max(initial=0) < _MAX_VISITS:
                return RatioForm(base, visits[owners, None] * gains)
    if first.any() and same(onward, np.outer(onward.sum(axis=1), first / first.sum())):
        return RatioForm(base, first[owners, None] * gains, first[owners] / first.sum() * ends[:, 0])
    raise Unsuitable


def _within(mdp: QuotientMdp, horizon: int) -> RatioForm:
    chosen, first_choices = mdp.deciding[mdp.owners], mdp.starts[:-1]
    if mdp.deciding[0] or horizon > _MAX_HORIZON or horizon * mdp.deciding.sum() > _MAX_DENSE_ENTRIES:
        raise Unsuitable
    # Each decision gets a random mark. If all choices of a state expect the same mark after each number of steps, then
    # they lead to the same decisions at the same times.
    marks = np.where(mdp.deciding, np.random.default_rng(0).uniform(1, 2, mdp.size), 0)
    for _ in range(horizon):
        expected = mdp.steps @ marks
        if not same(expected, expected[first_choices][mdp.owners]):
            raise Unsuitable
        marks = np.where(mdp.deciding, 0, expected[first_choices])
        if not marks.any():
            break
    forwards, mass = mdp.steps[first_choices].T.tocsr(), np.eye(1, mdp.size)[0]
    visits = np.empty((horizon, mdp.deciding.sum()))
    for step in range(horizon):
        visits[step], mass = mass[mdp.deciding], forwards @ mass
    owners = np.searchsorted(np.flatnonzero(mdp.deciding), mdp.owners[chosen])
    # What each choice gains up to the next decision or the horizon, as the time that is left grows.
    until_next, gains = np.zeros_like(mdp.gains), np.zeros_like(mdp.gains[chosen])
    for step in reversed(range(horizon)):
        until_next = mdp.gains + mdp.steps @ np.where(mdp.deciding[:, None], 0, until_next[first_choices])
        gains += visits[step, owners, None] * until_next[chosen]
    return RatioForm(until_next[0], gains)


_MAX_ROUNDS = 50
_ROUNDING = 1e-14
#: A variable that a row allows no more than this share of its block is left out.
_NEGLIGIBLE_SHARE = 1e-11
#: The precision of "exact" is scaled to this in HiGHS's objective, far above its tolerances. Higher costs are cut down.
_SLACK_IN_HIGHS, _MAX_COST = 1e-3, 1e10


class _Region(NamedTuple):
    """The x within some limits."""

    rows: (
        highs.LinearConstraints
    )  # the blocks' sums, then each limit as `excess`·x ≤ 0, shifted and scaled to read ... ≤ 1
    excess: Array  # (limits, variables), scaled alike
    usable: Array  # (variables,)


class FractionalLp:
    def __init__(
        self, mdps: Sequence[tuple[list[int], QuotientMdp]], goals: Goals, values_of: Callable[[Array], Array]
    ) -> None:
        """`mdps` come with the numbers of their queries. `values_of` evaluates the controller of some shares."""
        self._goals, options = goals, mdps[0][1].options
        blocks = sorted({axes for _, mdp in mdps for axes in mdp.reads if axes})
        if not blocks or len({axis for axes in blocks for axis in axes}) < sum(map(len, blocks)):
            raise Unsuitable
        taken = [row for axes in blocks for row in options.combinations(axes)]
        sizes = [len(options.combinations(axes)) for axes in blocks]
        self._starts, self._block_of = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(blocks)), sizes)
        places = (np.concatenate(taken), np.repeat(np.arange(len(taken)), [len(row) for row in taken]))
        self._to_shares = sparse.csr_array((np.ones(len(places[0])), places), shape=(len(options), len(taken)))
        self._integral = np.repeat([not options.mixable[list(axes)].any() for axes in blocks], sizes)
        self._sums = sparse.csr_array((np.ones(len(taken)), (self._block_of, np.arange(len(taken)))))
        numerators, denominators = self._ratios(mdps, dict(zip(blocks, self._starts, strict=True)))
        #: Both (goals, variables).
        self._above, self._below = goals.costs(numerators.T).T, denominators[goals.queries]
        self.straight = all(same(below, self._below[0]) for below in self._below)
        self._trap = self._find_trap(values_of)

    def _ratios(self, mdps: Sequence[tuple[list[int], QuotientMdp]], starts: dict) -> tuple[Array, Array]:
        """Each query's a and b, both (queries, variables)."""
        above, below = np.zeros((2, sum(len(rows) for rows, _ in mdps), len(self._block_of)))
        for rows, mdp in mdps:
            ratio = find_ratio(mdp)
            choices = np.flatnonzero(mdp.deciding[mdp.owners])
            owners = mdp.owners[choices]
            variables = np.array([starts[mdp.reads[owner]] for owner in owners], dtype=int)
            variables += choices - mdp.starts[owners]
            if ratio.ends is None:
                below[rows] = self._block_of == 0  # which sums to 1 for every x
            else:
                below[rows] = np.bincount(variables, ratio.ends, len(self._block_of))
            for row, base, gains in zip(rows, ratio.base, ratio.gains.T, strict=True):
                above[row] = base * below[row] + np.bincount(variables, gains, len(self._block_of))
        return above, below

    def _find_trap(self, values_of: Callable[[Array], Array]) -> tuple[Array, Array] | None:
        """The shares and costs of a controller whose rounds never end, if there is one: its ratios are 0 / 0 or ∞.

        Where all queries share their b, all such controllers have the same values, and one stands for them all.
        """
        if all(self._least(below).any() for below in self._below):
            return None
        endless = self._below[0] == 0
        if not self.straight or (self._above * self._goals.signs[:, None])[:, endless].min() < 0:
            raise Unsuitable
        point = np.zeros(len(endless))
        point[np.lexsort((~endless, self._block_of))[self._starts]] = 1
        shares = self._to_shares @ point
        return shares, self._goals.costs(values_of(shares))

    def minimise(self, weights: Array, limits: Array, *, gap: float | None, deadline: float) -> Solution:
        solution = self._minimise_ending(weights, limits, gap, deadline)
        if self._trap and (self._trap[1] <= limits).all():
            cost = float(weights[weights > 0] @ self._trap[1][weights > 0])
            if not cost >= solution.bound:
                return Solution(-math.inf if math.isnan(cost) else cost, self._trap[0])
        return solution

    def _minimise_ending(self, weights: Array, limits: Array, gap: float | None, deadline: float) -> Solution:
        """Minimises over the controllers that terminate."""
        region = self._region(limits)
        if region is None:
            return Solution(math.inf)
        above, below = weights @ self._above, self._below[weights.argmax()]
        # The first point is the one likeliest to end, so that it has a ratio.
        answer = self._solve_linear(-below, region)
        if answer.point is None:
            return Solution(answer.bound)
        if not below @ answer.point > 0:
            return Solution(math.inf)
        point, level, bound = answer.point, above @ answer.point / (below @ answer.point), -math.inf
        if above.min() >= 0:
            bound = 0.0  # exactly, where any other bound would be a rounding error short
        for _ in range(_MAX_ROUNDS):
            answer = self._solve_linear(above - level * below, region)
            if answer.point is None:
                break
            bound = max(bound, self._proven(above, below, level, answer, region))
            ending = below @ answer.point
            if not ending > 0 or not above @ answer.point / ending < level - _ROUNDING * abs(level):
                break
            point, level = answer.point, above @ answer.point / ending
        if gap is None or not self._integral.any():
            return Solution(bound, self._to_shares @ point / (below @ point))
        slack = self._goals.slack(np.full(self._goals.objectives, level)) @ weights[: self._goals.objectives] / 4
        return self._minimise_integral(above, below, region, (point, bound), (slack, max(gap, slack)), deadline)

    def _minimise_integral(
        self,
        above: Array,
        below: Array,
        region: _Region,
        relaxed: tuple[Array, float],
        precision: tuple[float, float],
        deadline: float,
    ) -> Solution:
        """`relaxed` is the LP's point and bound. `precision` is the finest, and the one asked for."""
        (point, bound), (slack, gap) = relaxed, precision
        level, best, rows = above @ point / (below @ point), math.inf, region.rows
        least_below, most_below = self._least_ending(below), -self._least(-below).sum()
        if self._trap and self._integral.all():
            ending = sparse.vstack([rows.matrix, sparse.csr_array((below[None] > 0).astype(float))])
            rows = highs.LinearConstraints(ending, np.append(rows.low, 1), np.append(rows.high, math.inf))
        for _ in range(_MAX_ROUNDS):
            costs, offset = self._centred(above - level * below, region.usable)
            unit = slack * (below @ point) / _SLACK_IN_HIGHS or costs[costs > 0].min(initial=1.0)
            answer = highs.minimise(
                np.minimum(costs / unit, _MAX_COST),
                rows,
                high=region.usable,
                integral=self._integral,
                gap=gap * least_below / unit / 2,
                deadline=deadline,
            )
            if answer.bound == math.inf:
                return Solution(math.inf if best == math.inf else -math.inf)
            # Every x has (a − λb)·x ≥ least, and so a ratio of at least λ + least / b·x.
            least = answer.bound * unit + offset
            if least >= 0 or least_below:
                bound = max(bound, level + least / (most_below if least >= 0 else least_below))
            found = None if answer.point is None else np.where(self._integral, answer.point.round(), answer.point)
            if found is None or not below @ found > 0 or not above @ found / (below @ found) < best:
                break
            point, best = found, above @ found / (below @ found)
            if best - bound <= gap or time.monotonic() > deadline:
                break
            level = best - gap
        return Solution(bound, self._to_shares @ point)

    def _region(self, limits: Array) -> _Region | None:
        """None if some limit is out of reach by itself.

        Each row is rewritten as what a variable uses beyond the best of its block, as a share of the room that the
        best ones leave. That keeps HiGHS's tolerance small beside the room, however near to 1 a probability is.
        """
        usable, rows, excesses = np.ones(len(self._block_of), dtype=bool), [], []
        for goal in np.flatnonzero(limits < math.inf):
            above, allowed = self._above[goal], limits[goal] * self._below[goal]
            uses, least = self._centred(above - allowed, np.ones_like(usable))
            room = -least + _ROUNDING * self._least(np.where(uses == 0, np.abs(above) + np.abs(allowed), np.inf)).sum()
            if room < 0:
                return None
            usable &= uses * _NEGLIGIBLE_SHARE <= room
            if room:
                rows.append(uses / room)
                excesses.append((above - allowed) / room)
        blocks, shape = len(self._starts), (len(rows), len(usable))
        if not (self._sums @ usable).all():
            return None
        matrix = sparse.vstack([self._sums, sparse.csr_array(np.reshape(rows, shape) * usable)], format="csr")
        low = np.concatenate([np.ones(blocks), np.full(len(rows), -math.inf)])
        return _Region(highs.LinearConstraints(matrix, low, np.ones(len(low))), np.reshape(excesses, shape), usable)

    def _solve_linear(self, costs: Array, region: _Region) -> highs.Answer:
        """Solves the LP. Its dual prices are non-negative, for the limits only, and in the units of `costs`."""
        costs, _ = self._centred(costs, region.usable)
        # The geometric middle of the costs, so that neither the small nor the large ones are lost.
        unit = math.sqrt(costs[costs > 0].min() * costs.max()) if costs.any() else 1.0
        answer = highs.minimise(
            costs / max(unit, costs.max() / 1e6), region.rows, high=np.where(region.usable, np.inf, 0)
        )
        if answer.point is None or answer.prices is None:
            return answer
        prices = np.maximum(-answer.prices[len(self._starts) :], 0) * max(unit, costs.max() / 1e6)
        return highs.Answer(answer.bound, np.maximum(answer.point, 0), prices)

    def _proven(self, above: Array, below: Array, level: float, answer: highs.Answer, region: _Region) -> float:
        """A bound on the ratio that needs no trust in HiGHS: any prices give one, by Lagrange's argument."""
        priced = np.where(region.usable, above + answer.prices @ region.excess, math.inf)
        least_below = self._least_ending(below)
        least = self._least(priced - level * below).sum()
        bound = level + min(least, 0) / least_below if least_below else -math.inf
        # Near a trap b·x has no floor, and only a level at which nothing is negative proves anything.
        size = abs(level) or np.abs(above).max()
        for lower in level - size * np.append(0, np.logspace(-15, -3, 13)):
            if lower <= bound or self._least(priced - lower * below).sum() >= 0:
                return float(max(bound, lower))
        return float(bound)

    def _least_ending(self, below: Array) -> float:
        """The least b·x of a controller whose rounds end. A mixture can come as near to a trap as it likes."""
        least = float(self._least(below).sum())
        return least or (float(below[below > 0].min()) if self._integral.all() else 0.0)

    def _least(self, numbers: Array) -> Array:
        """(blocks,) from (variables,)."""
        return np.minimum.reduceat(numbers, self._starts)

    def _centred(self, numbers: Array, usable: Array) -> tuple[Array, float]:
        """Numbers that are at least 0, and an offset, which together give the same sum for every x."""
        least = self._least(np.where(usable, numbers, math.inf))
        return np.where(usable, numbers - least[self._block_of], 0), float(least.sum())
