"""Weights that depend on parameters: {monomial: coefficient}, where a monomial is a sorted tuple of atom numbers.

An atom is an expression in the parameters that is not taken apart, such as `1-x`. Keeping it whole means that a weight
is a sum of products of non-negative numbers, and so is exactly 0 when its edge vanishes.
"""

import math
from collections.abc import Iterable

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, float]


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    """The sum, rounded once, so that it does not depend on the order of the terms."""
    terms: dict[Monomial, list[float]] = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            terms.setdefault(monomial, []).append(coefficient)
    return {monomial: value for monomial, parts in terms.items() if (value := math.fsum(parts))}


def scaled(polynomial: Polynomial, factor: float, atoms: Monomial = ()) -> Polynomial:
    """The polynomial times a number and a monomial."""
    return {tuple(sorted(monomial + atoms)) if atoms else monomial: c * factor for monomial, c in polynomial.items()}
