"""Interval arithmetic on expressions and polynomials."""

import functools
from collections import ChainMap
from collections.abc import Mapping, Sequence

import numpy as np

from deepdecs.model.exploration.chain import Polynomial
from deepdecs.model.language.expressions import Expression, Interval, enclose, exactly, names
from deepdecs_ros.arrays import Array

_REMEMBERED = 2**16


class Enclosure:
    """The intervals of many expressions over one box, for one controller after another.

    An expression reads few of a controller's parameters, so its interval is remembered by their values.
    """

    def __init__(self, expressions: Sequence[Expression], box: Mapping[str, Interval]) -> None:
        self._expressions, self._box = expressions, box
        parameters = [sorted(name for name in names(one) if name not in box) for one in expressions]
        self._varying = {number: read for number, read in enumerate(parameters) if read}
        fixed = [(0, 0) if read else enclose(one, box) for one, read in zip(expressions, parameters, strict=True)]
        self._fixed = np.array(fixed, dtype=float).reshape(-1, 2)
        self._remembered = functools.lru_cache(_REMEMBERED)(self._enclose)

    def given(self, controller: Mapping[str, float]) -> Array:
        """(expressions, 2)."""
        intervals = self._fixed.copy()
        for number, read in self._varying.items():
            intervals[number] = self._remembered(number, tuple(controller[name] for name in read))
        return intervals

    def _enclose(self, number: int, values: tuple[float, ...]) -> tuple[float, float]:
        known = dict(zip(self._varying[number], map(exactly, values), strict=True))
        low, high = enclose(self._expressions[number], ChainMap(known, self._box))  # type: ignore[arg-type]
        return float(low), float(high)


class PolynomialBatch:
    """Many polynomials, worked on together. Short monomials are padded with an extra atom whose value is 1."""

    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        terms = [(index, *term) for index, polynomial in enumerate(polynomials) for term in polynomial.items()]
        degree = max((len(monomial) for _, monomial, _ in terms), default=0)
        self._count = len(polynomials)
        self._owners = np.array([index for index, _, _ in terms], dtype=int)
        self._coefficients = np.array([coefficient for _, _, coefficient in terms], dtype=float)
        padded = [[*monomial, *[-1] * (degree - len(monomial))] for _, monomial, _ in terms]
        self._factors = np.array(padded, dtype=int).reshape(len(terms), degree).T

    def values(self, atoms: Array) -> Array:
        terms = self._coefficients * np.append(atoms, 1.0)[self._factors].prod(axis=0)
        return np.bincount(self._owners, terms, self._count).astype(float)

    def slopes(self, atoms: Array, weights: Array) -> Array:
        """The derivative in each atom of the polynomials' weighted sum."""
        factors, slopes = np.append(atoms, 1.0)[self._factors], np.zeros(len(atoms) + 1)
        for place, varied in enumerate(self._factors):
            others = np.delete(factors, place, axis=0).prod(axis=0)
            np.add.at(slopes, varied, weights[self._owners] * self._coefficients * others)
        return slopes[:-1]

    def enclose(self, atoms: Array) -> tuple[Array, Array]:
        """From the atoms' intervals (atoms, 2)."""
        atoms = np.vstack([atoms.reshape(-1, 2), [1.0, 1.0]])
        low = high = self._coefficients
        for factor in self._factors:
            corners = [side * end for side in (low, high) for end in atoms[factor].T]
            low, high = np.minimum.reduce(corners), np.maximum.reduce(corners)
        low, high = (np.bincount(self._owners, side, self._count).astype(float) for side in (low, high))
        return low, high
