"""The independent directions of a search: one parameter, or probabilities that share a total."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array

# Values are short decimals, so that the number in front.csv is the very number that was checked.
_DECIMALS = 9
_MAX_TRIED = 33


@dataclass(frozen=True)
class Scalar:
    """A step of 0 is continuous. Values are always (n, 1)."""

    rows: tuple[int, ...]
    low: float
    high: float
    step: float
    listed: tuple[float, ...] = ()
    genes = 1

    @property
    def count(self) -> float:
        if self.listed or self.low == self.high:
            return len(self.listed) or 1
        return math.ceil((self.high - self.low) / self.step - 1e-9) + 1 if self.step else math.inf

    def options(self) -> Array:
        return self._at(np.arange(self.count))

    def decode(self, genes: Array) -> Array:
        if self.count == math.inf:
            return self._tidy(self.low + genes * (self.high - self.low))
        return self._at(np.minimum(np.floor(genes[:, 0] * self.count), self.count - 1))

    def encode(self, values: Array) -> Array:
        if self.listed:
            return (np.searchsorted(self.listed, values) + 0.5) / self.count
        return (values - self.low) / (self.high - self.low or 1)

    def neighbours(self, values: Array, reach: float) -> list[Array]:
        """Other values to try: all of a few, or else both ends and steps of `reach` times the range."""
        if self.count <= _MAX_TRIED:
            return [np.full_like(values, option) for option in self.options()[:, 0]]
        genes, reach = self.encode(values), max(reach, 1 / self.count)
        return [self.decode(np.clip(genes + move, 0, 1)) for move in (-1, -reach, reach, 1)]

    def _at(self, indices: Array) -> Array:
        return (
            np.take(self.listed, indices.astype(int)) if self.listed else self._tidy(self.low + indices * self.step)
        )[:, None]

    def _tidy(self, values: Array) -> Array:
        decimals = _DECIMALS + max(0, -math.floor(math.log10(self.high - self.low or 1)))
        return np.clip(np.round(values, decimals), self.low, self.high)


@dataclass(frozen=True)
class Simplex:
    """Values (n, parameters) that sum to `total` or, with `slack`, to at most that. A step of 0 is continuous."""

    rows: tuple[int, ...]
    lows: tuple[float, ...]
    total: float
    slack: bool
    step: float

    @property
    def genes(self) -> int:
        return len(self.rows) + self.slack

    @property
    def count(self) -> float:
        if self.genes == 1 or not self._room:
            return 1
        return math.comb(self._divisions + self.genes - 1, self.genes - 1) if self.step else math.inf

    @property
    def _room(self) -> float:
        return max(round(self.total - sum(self.lows), 12), 0.0)

    @property
    def _divisions(self) -> int:
        return max(1, math.ceil(self._room / self.step - 1e-9)) if self.step else 10**_DECIMALS

    def options(self) -> Array:
        if self.count == 1:
            return self.decode(np.ones((1, self.genes)))
        cuts = np.array(list(itertools.combinations_with_replacement(range(self._divisions + 1), self.genes - 1)))
        return self.decode(np.diff(cuts, axis=1, prepend=0, append=self._divisions).astype(float))

    def decode(self, genes: Array) -> Array:
        # Rounding the running sum keeps the total exact.
        running = np.cumsum(np.where(genes.any(axis=1, keepdims=True), genes, 1.0), axis=1)
        shares = np.round(running / running[:, -1:] * self._divisions) / self._divisions
        parts = np.diff(np.round(shares * self._room, 12), axis=1, prepend=0)
        return np.round(parts[:, : len(self.rows)] + self.lows, 12)

    def encode(self, values: Array) -> Array:
        shares = (values - self.lows) / (self._room or 1)
        return np.clip(np.column_stack([shares, 1 - shares.sum(axis=1)])[:, : self.genes], 0, 1)

    def neighbours(self, values: Array, reach: float) -> list[Array]:
        """Move some, or all, of one member's share to another."""
        genes, found = self.encode(values), []
        for giver, taker in itertools.permutations(range(self.genes), 2):
            for amount in (max(reach, 1 / self._divisions), 1.0):
                moved = genes.copy()
                given = np.minimum(moved[:, giver], amount)
                moved[:, giver] -= given
                moved[:, taker] += given
                found.append(self.decode(moved))
        return found


Axis = Scalar | Simplex
