"""Floating-point results that know their error, so that no comparison is ever decided by rounding.

This is interval arithmetic. A comparison that the intervals leave open raises NeedsExact, and the caller starts again
with fractions.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

_UNDERFLOW = 1e-300
_ONE_OPERATION = 1e-15  # relative; a few units in the last place


class NeedsExact(Exception):
    """Floating point cannot tell the answer."""


class Rounded:
    """A computed `value`, whose true value lies from `low` to `high`. It mixes with exact numbers."""

    __slots__ = ("high", "low", "value")

    def __init__(self, value: float, low: float, high: float) -> None:
        self.value, self.low, self.high = value, low, high

    @classmethod
    def within(cls, value: float, relative: float, absolute: float = 0.0) -> "Rounded":
        """A value with this much error."""
        error = abs(value) * relative + absolute + _UNDERFLOW
        return cls(value, value - error, value + error)

    def __float__(self) -> float:
        return self.value

    def __add__(self, other: Any) -> Any:
        return combined(operator.add, (self, other))

    def __sub__(self, other: Any) -> Any:
        return combined(operator.sub, (self, other))

    def __rsub__(self, other: Any) -> Any:
        return combined(operator.sub, (other, self))

    def __mul__(self, other: Any) -> Any:
        return combined(operator.mul, (self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return combined(operator.truediv, (self, _off_zero(other)))

    def __rtruediv__(self, other: Any) -> Any:
        return combined(operator.truediv, (other, _off_zero(self)))

    def __pow__(self, other: Any) -> Any:
        return combined(math.pow, (_off_zero(self), other))

    def __rpow__(self, other: Any) -> Any:
        if other <= 0:  # the result then depends on whether the exponent is whole
            raise NeedsExact
        return combined(math.pow, (other, self))

    def __floor__(self) -> int:
        if math.floor(self.low) != math.floor(self.high):
            raise NeedsExact
        return math.floor(self.value)

    def __ceil__(self) -> int:
        return -math.floor(0 - self)

    def __lt__(self, other: Any) -> bool:
        low, high = (other.low, other.high) if isinstance(other, Rounded) else (other, other)
        if self.low <= high and low <= self.high:
            raise NeedsExact
        return self.high < low

    def __gt__(self, other: Any) -> bool:
        return not self < other

    def __eq__(self, other: Any) -> bool:
        return not (self < other or self > other)

    # Equality is never known, so the strict and the weak comparison agree.
    __le__, __ge__ = __lt__, __gt__


def combined(operation: Callable[[float, float], float], operands: Iterable[Any]) -> Any:
    """The result of an operation that is monotone in each operand, so that its extremes lie at the corners."""
    left, right = (
        operand if isinstance(operand, Rounded) else Rounded(float(operand), float(operand), float(operand))
        for operand in operands
    )
    value = operation(left.value, right.value)
    if not math.isfinite(value):
        if operation is operator.mul and (left.low <= 0 <= left.high or right.low <= 0 <= right.high):
            raise NeedsExact
        return value
    corners = [operation(a, b) for a in (left.low, left.high) for b in (right.low, right.high)]
    slack = max(map(abs, corners)) * _ONE_OPERATION + _UNDERFLOW
    return Rounded(value, min(corners) - slack, max(corners) + slack)


def _off_zero(number: Any) -> Any:
    if isinstance(number, Rounded) and number.low <= 0 <= number.high:
        raise NeedsExact
    return number
