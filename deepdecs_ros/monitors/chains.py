"""Bounds for a model with memory, whose value is not a ratio of means over the decisions.

The labels measure only p(k̂, v | k), and the rest comes from the model. Each group of cells gets a confidence sequence
for its conditional probability, and robust value iteration (Nilim and El Ghaoui) bounds the chain's value over those
intervals. Perception is assumed independent given the class, so classes may persist.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.promises import EARNED, UNPERCEIVED, Limit, ParametricChain
from deepdecs_ros.monitors.betting import ROUNDING, Estimate, lower_bound

#: A change is looked for in back-to-back windows of each of these numbers of labels.
_WINDOWS = 100 * 2 ** np.arange(11)
#: Without a horizon, what is earned after this many steps is bounded and not computed.
MAX_STEPS = 4000
_NEGLIGIBLE = 1e-12
#: The interval is computed anew once there are this many times the labels.
_STALE = 1.02


class ChainSolver:
    """The range of a chain's value, for intervals on its groups' shares."""

    def __init__(self, chain: ParametricChain) -> None:
        self._chain = chain
        self._states = states = int(max(chain.sources.max(), chain.targets.max())) + 1
        self.group_classes = np.zeros(chain.cell_groups.max() + 1, dtype=int)
        self.group_classes[chain.cell_groups] = np.arange(chain.cell_groups.shape[1])[:, None]
        # Each group has a slot in a table (classes, most groups in a class); the other slots stay empty.
        self._slots = np.array([(self.group_classes[:group] == k).sum() for group, k in enumerate(self.group_classes)])
        self._table = (chain.cell_groups.shape[1], self._slots.max() + 1)

        # A draw is one state drawing one class. What is earned is the value of a last, extra state, which is 1.
        targets = np.where(chain.targets == EARNED, states, chain.targets)
        fixed = chain.groups == UNPERCEIVED
        self._fixed = csr_matrix((chain.weights[fixed], (chain.sources[fixed], targets[fixed])), (states + 1,) * 2)
        groups = chain.groups[~fixed]
        keys, draws = np.unique(
            chain.sources[~fixed] * self._table[0] + self.group_classes[groups], return_inverse=True
        )
        self._draw_states, self._draw_classes = np.divmod(keys, self._table[0])
        places = (draws * self._table[1] + self._slots[groups], targets[~fixed])
        self._drawn = csr_matrix((chain.weights[~fixed], places), (len(keys) * self._table[1], states + 1))

    def value_range(self, lows: Array, highs: Array) -> tuple[float, float]:
        """`lows` and `highs` are (groups,). Each state and step may take its own shares, which can only widen it."""
        tables = np.zeros((2, *self._table))
        tables[:, self.group_classes, self._slots] = lows, highs - lows
        floors, room = tables[:, self._draw_classes, :, None]  # each (draws, slots, 1)
        spare = 1 - floors.sum(axis=1, keepdims=True)

        # The columns are the least earned, the most earned, and the most chance that the path has not ended.
        values = np.zeros((self._states + 1, 3))
        values[-1, :2], values[:-1, 2] = 1, 1
        horizon = self._chain.horizon
        for _ in range(MAX_STEPS if horizon is None else horizon):
            values = self._step(values, floors, room, spare)
            if values[:, 2].max() < _NEGLIGIBLE:
                break
        least, most, going_on = values[0]
        if horizon is None and going_on:
            # From any state, each further stretch of as many steps earns at most this much, and goes on this often.
            _, stretch, again = values[:-1].max(axis=0)
            most += going_on * stretch / (1 - again) if again < 1 - ROUNDING else math.inf
        return (float(1 - most), float(1 - least)) if self._chain.complement else (float(least), float(most))

    def _step(self, values: Array, floors: Array, room: Array, spare: Array) -> Array:
        """Each group gets its least share, and the spare goes to the groups in order of their worth."""
        worth = (self._drawn @ values).reshape(-1, self._table[1], 3)  # (draws, slots, columns)
        order = np.argsort(worth * [1, -1, -1], axis=1)
        draws = np.arange(len(worth))[:, None, None]
        given = np.minimum(np.cumsum(room[draws, order, 0], axis=1), spare)
        given[:, 1:] -= given[:, :-1].copy()
        following = self._fixed @ values
        np.add.at(following, self._draw_states, (floors * worth + given * worth[draws, order, [0, 1, 2]]).sum(axis=1))
        following[-1, :2] = 1
        return np.asarray(following)


class ChainEstimator:
    """The counterpart of `RatioEstimator` for a parametric chain. `tested` is the test set's confusion counts."""

    def __init__(
        self, chain: ParametricChain, tested: Array, limits: Sequence[Limit], *, confidence: float, false_alarms: float
    ) -> None:
        self._solver, self._limits = ChainSolver(chain), list(limits)
        self._risk, self._false_alarms = 1 - confidence, false_alarms
        self._cell_groups, self._classes = chain.cell_groups.ravel(), self._solver.group_classes
        tested_groups = np.bincount(self._cell_groups, tested.ravel())
        self._tested_shares = tested_groups / np.maximum(self._of_class(tested_groups), 1)
        self._counts = np.zeros(len(self._classes), dtype=np.int64)
        self._counts_at_opening = np.zeros((len(_WINDOWS), len(self._classes)), dtype=np.int64)
        self._broken = np.zeros((len(_WINDOWS), len(limits)), dtype=bool)  # by the last window of each length
        self.ever_broken = False
        self._estimate: tuple[int, Estimate] | None = None

    def add(self, cells: Array) -> None:
        """`cells` (draws,) are positions in the flattened confusion counts."""
        for group in self._cell_groups[cells]:
            self._counts[group] += 1
            for window in np.flatnonzero(self._counts.sum() % _WINDOWS == 0):
                self._close(int(window))

    def _close(self, window: int) -> None:
        """Judge the limits by the window of this length that has just ended."""
        number = int(self._counts.sum() // _WINDOWS[window])
        risk = self._false_alarms / (len(_WINDOWS) * number * (number + 1))  # these add up to the whole
        lows, highs = self._shares(self._counts - self._counts_at_opening[window], risk)
        self._counts_at_opening[window], self._broken[window] = self._counts, False
        # While the test set's shares are plausible, so is the prediction, and there is nothing to solve.
        if ((self._tested_shares < lows) | (self._tested_shares > highs)).any():
            low, high = self._solver.value_range(lows, highs)
            for column, limit in enumerate(self._limits):
                beyond = low - limit.value if limit.upper else limit.value - high
                self._broken[window, column] = beyond > ROUNDING * abs(limit.value)
            self.ever_broken |= bool(self._broken.any())

    @property
    def broken(self) -> list[Limit]:
        return [limit for limit, by_window in zip(self._limits, self._broken.T, strict=True) if by_window.any()]

    def estimate(self) -> Estimate:
        labels, of_class = int(self._counts.sum()), self._of_class(self._counts)
        if self._estimate is None or labels > _STALE * self._estimate[0]:
            # A class with no label yet is taken to be perceived as in the test set; the interval assumes nothing of it.
            shares = np.where(of_class > 0, self._counts / np.maximum(of_class, 1), self._tested_shares)
            seen, _ = self._solver.value_range(shares, shares)
            low, high = self._solver.value_range(*self._shares(self._counts, self._risk))
            self._estimate = (labels, Estimate(seen if labels else math.nan, low, high))
        return self._estimate[1]

    def _of_class(self, counts: Array) -> Array:
        """(groups,): the total of each group's class."""
        return np.bincount(self._classes, counts)[self._classes]

    def _shares(self, counts: Array, risk: float) -> tuple[Array, Array]:
        """Intervals (groups,) that all hold together, at all times, but for a chance of `risk`."""
        groups_in_class = np.bincount(self._classes)
        # The only group of a class needs no interval, and two groups are each other's mirror image.
        intervals = np.where(groups_in_class > 2, groups_in_class, groups_in_class - 1).sum()
        others, risk = self._of_class(counts) - counts, risk / max(intervals, 1)
        return lower_bound(counts, others, risk), 1 - lower_bound(others, counts, risk)

    def pack(self) -> dict[str, Any]:
        parts = {"counts": self._counts, "at_opening": self._counts_at_opening, "broken": self._broken}
        return {name: part.tolist() for name, part in parts.items()} | {"ever_broken": self.ever_broken}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._counts[:], self._counts_at_opening[:] = stored["counts"], stored["at_opening"]
        self._broken[:], self.ever_broken, self._estimate = stored["broken"], stored["ever_broken"], None
