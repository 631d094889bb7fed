"""The independent directions of a search: one parameter, or several probabilities that share a total.

An axis gives its values in three forms, each with a row per controller:
- *values* (n, parameters) are what the model reads;
- *genes* (n, genes) lie in the unit cube, where the genetic algorithm works. `decode` makes any genes into legal
  values, and `encode` goes back;
- *options* are all the legal values in a fixed order, for enumeration.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array

# Values are short decimals, so that the number in front.csv is the very number that was checked.
_DECIMALS = 9
_SUM_DECIMALS = 12
# A solver's optimum often lies on a threshold, and must not be rounded far from it.
_MIXTURE_DECIMALS = 12
# A range that is a whole number of steps must not gain one more through rounding.
_STEP_ROUNDING = 1e-9
_MAX_TRIED_IN_FULL = 33


@dataclass(frozen=True)
class Scalar:
    """One parameter: continuous if `step` is 0, else in steps from `low` to `high`, or one of the `listed` values."""

    rows: tuple[int, ...]  # the parameter's row in a controller
    low: float
    high: float
    step: float
    listed: tuple[float, ...] = ()
    genes = 1

    @property
    def count(self) -> float:
        """How many values there are. Where the step does not divide the range, the last step is a shorter one."""
        if self.listed:
            return len(self.listed)
        if self.low == self.high:
            return 1
        if not self.step:
            return math.inf
        steps = math.ceil((self.high - self.low) / self.step - _STEP_ROUNDING)
        return steps + 1

    def options(self) -> Array:
        """(count, 1), in rising order."""
        return self._options_at(np.arange(self.count))

    def default(self) -> Array:
        """(1,): the lowest value."""
        return np.asarray(self.decode(np.zeros((1, 1)))[0])

    def decode(self, genes: Array) -> Array:
        """Values (n, 1) from genes (n, 1). Each option has an equal part of the unit interval."""
        if self.count == math.inf:
            return self._rounded(self.low + genes * (self.high - self.low))
        indices = np.floor(genes[:, 0] * self.count)
        return self._options_at(np.minimum(indices, self.count - 1))

    def encode(self, values: Array) -> Array:
        """Genes (n, 1) that `decode` turns into these values (n, 1)."""
        if self.listed:
            indices = np.searchsorted(self.listed, values)
            return (indices + 0.5) / self.count
        width = self.high - self.low
        return (values - self.low) / (width or 1)

    def neighbours(self, values: Array, reach: float) -> list[Array]:
        """Other values (n, 1) to try: every option if there are few, else both ends and `reach` of the range away."""
        if self.count <= _MAX_TRIED_IN_FULL:
            return [np.full_like(values, option) for option in self.options()[:, 0]]
        genes = self.encode(values)
        stride = max(reach, 1 / self.count)
        return [self.decode(np.clip(genes + move, 0, 1)) for move in (-1, -stride, stride, 1)]

    def corners(self) -> Array:
        """(2, 1): the values of which all others are mixtures."""
        return np.array([self.listed or (self.low, self.high)], dtype=float).T[[0, -1]]

    def mixture(self, shares: Array) -> Array:
        """The legal values (n, 1) nearest to these mixtures (n, 2) of the corners."""
        values = shares @ self.corners()
        if self.listed:
            return self._options_at(np.abs(values - self.listed).argmin(axis=1))
        if self.step:
            return self._options_at(np.round((values[:, 0] - self.low) / self.step))
        return self._rounded(values, _MIXTURE_DECIMALS)

    def corner_shares(self, values: Array) -> Array:
        """(2,): the mixture of the corners that gives these values (1,)."""
        (low,), (high,) = self.corners()
        return np.array([high - values[0], values[0] - low]) / (high - low)

    def _options_at(self, indices: Array) -> Array:
        if self.listed:
            values = np.take(self.listed, indices.astype(int))
        else:
            values = self._rounded(self.low + indices * self.step)
        return values[:, None]

    def _rounded(self, values: Array, decimals: int = _DECIMALS) -> Array:
        """To so many places, or to more where the whole range is narrower than 1."""
        width = self.high - self.low
        leading_zeros = max(0, -math.floor(math.log10(width or 1)))
        return np.clip(np.round(values, decimals + leading_zeros), self.low, self.high)


@dataclass(frozen=True)
class Simplex:
    """Parameters that sum to `total` or, with `slack`, to at most that. They are continuous if `step` is 0.

    Each parameter has its low, and a share of the `room` that the lows leave. There is a gene for each share, and with
    `slack` one more for the share that goes to no parameter, as in `x, y, 1-x-y`.
    """

    rows: tuple[int, ...]  # the parameters' rows in a controller
    lows: tuple[float, ...]
    total: float
    slack: bool
    step: float

    @property
    def genes(self) -> int:
        return len(self.rows) + self.slack

    @property
    def room(self) -> float:
        """What is left of the total once each parameter has its low."""
        return max(round(self.total - sum(self.lows), _SUM_DECIMALS), 0.0)

    @property
    def divisions(self) -> int:
        """Into how many equal parts the room is cut."""
        if not self.step:
            return int(10**_DECIMALS)
        return max(1, math.ceil(self.room / self.step - _STEP_ROUNDING))

    @property
    def count(self) -> float:
        """The number of ways to deal the parts out among the genes."""
        if self.genes == 1 or not self.room:
            return 1
        if not self.step:
            return math.inf
        return math.comb(self.divisions + self.genes - 1, self.genes - 1)

    def options(self) -> Array:
        """(count, parameters). Each way to cut the row of parts in `genes - 1` places is one deal."""
        if self.count == 1:
            return self.decode(np.ones((1, self.genes)))
        places = range(self.divisions + 1)
        cuts = np.array(list(itertools.combinations_with_replacement(places, self.genes - 1)))
        parts = np.diff(cuts, axis=1, prepend=0, append=self.divisions)
        return self.decode(parts.astype(float))

    def default(self) -> Array:
        """(parameters,): all the room goes to the last gene."""
        return np.asarray(self.decode(np.eye(1, self.genes, self.genes - 1))[0])

    def decode(self, genes: Array) -> Array:
        """Values (n, parameters) from genes (n, genes), which share out the room in proportion to their sizes."""
        weights = np.where(genes.any(axis=1, keepdims=True), genes, 1.0)
        return self._dealt(weights, self.divisions)

    def corners(self) -> Array:
        """(genes, parameters): the values of which all others are mixtures."""
        return self.decode(np.eye(self.genes))

    def mixture(self, shares: Array) -> Array:
        """Legal values (n, parameters) near these mixtures (n, genes) of the corners."""
        return self._dealt(shares, self.divisions if self.step else 10**_MIXTURE_DECIMALS)

    def corner_shares(self, values: Array) -> Array:
        """(genes,): the mixture of the corners that gives these values (parameters,)."""
        return np.asarray(self.encode(values[None])[0])

    def _dealt(self, weights: Array, divisions: int) -> Array:
        # It is the running sum that is rounded to the grid, which keeps the total exact.
        running = np.cumsum(weights, axis=1)
        running_shares = np.round(running / running[:, -1:] * divisions) / divisions
        running_amounts = np.round(running_shares * self.room, _SUM_DECIMALS)
        amounts = np.diff(running_amounts, axis=1, prepend=0)
        return np.round(amounts[:, : len(self.rows)] + self.lows, _SUM_DECIMALS)

    def encode(self, values: Array) -> Array:
        """Genes (n, genes) that sum to 1, from values (n, parameters)."""
        shares = (values - self.lows) / (self.room or 1)
        if self.slack:
            shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        return np.clip(shares, 0, 1)

    def neighbours(self, values: Array, reach: float) -> list[Array]:
        """Other values (n, parameters) to try: one gene gives another `reach` of the room, or all that it has."""
        genes = self.encode(values)
        stride = max(reach, 1 / self.divisions)
        found = []
        for giver, taker in itertools.permutations(range(self.genes), 2):
            for amount in (stride, 1.0):
                given = np.minimum(genes[:, giver], amount)
                moved = genes.copy()
                moved[:, giver] -= given
                moved[:, taker] += given
                found.append(self.decode(moved))
        return found


Axis = Scalar | Simplex
