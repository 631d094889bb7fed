"""What holds of an expression for all values of its names."""

import itertools
import random
from collections.abc import Mapping
from fractions import Fraction

from deepdecs.model.language.expressions import OPERATIONS, Expression, is_literal, names, parts, substitute
from deepdecs_ros.errors import InputError

#: Exact fractions, so that 1 - 0.7 - 0.3 is 0. A truth is an interval within 0..1.
Interval = tuple[Fraction, Fraction]


def enclose(node: Expression, box: Mapping[str, Interval]) -> Interval:
    """An interval that holds every value of the expression while each name stays in its own."""
    if not isinstance(node, tuple):
        return (node, node) if is_literal(node) else box[node]
    symbol = node[0]
    if symbol == "?":
        must, may = enclose(node[1], box)
        taken = [enclose(branch, box) for branch, possible in zip(node[2:], (may, not must), strict=True) if possible]
        return min(low for low, _ in taken), max(high for _, high in taken)
    operands = [enclose(operand, box) for operand in node[1:]]
    lows, highs = zip(*operands, strict=True)
    if symbol in ("+", "&", "|"):
        combine = {"+": sum, "&": min, "|": max}[symbol]
        return combine(lows), combine(highs)  # type: ignore[operator]
    if lows != highs:
        if symbol in ("=", "!=") and max(lows) <= min(highs):
            return Fraction(0), Fraction(1)
        if symbol == "%" or (symbol == "/" and lows[1] <= 0 <= highs[1]) or (symbol in ("pow", "log") and lows[0] < 0):
            raise InputError(
                f"no interval can be given: a measured constant is used in `{symbol}`, where it may be unbounded"
            )
    elif symbol == "/" and not lows[1]:
        return Fraction(0), Fraction(0)  # in a state that a valid controller never reaches
    # The other operations are monotone in each operand, so their extremes lie at the corners.
    corners = [OPERATIONS[symbol](*corner) for corner in itertools.product(*map(set, operands))]
    return min(corners), max(corners)


def exactly(low: float, high: float | None = None) -> Interval:
    """The decimals that the floats are written as."""
    return Fraction(repr(float(low))), Fraction(repr(float(low if high is None else high)))


def is_always_one(expression: Expression) -> bool:
    """Whether it is a ratio of polynomials that is 1 wherever it has a value.

    Any other such ratio is 1 at a random point only by a chance of its degree in 2¹²⁸ (Schwartz and Zippel).
    """
    if any(part[0] not in ("+", "-", "*", "/") for part in parts(expression)):
        return False
    chance = random.Random(0)
    return bool(substitute(expression, {name: chance.getrandbits(128) for name in sorted(names(expression))}) == 1)
