"""Numbers as a reader takes them in: two significant digits, and no exponent. page.js rounds in the same way."""

import decimal
import math

NEAREST, DOWN, UP = decimal.ROUND_HALF_UP, decimal.ROUND_FLOOR, decimal.ROUND_CEILING
_OPPOSITE = {NEAREST: NEAREST, DOWN: UP, UP: DOWN}


def rounded(value: float, direction: str = NEAREST, digits: int = 2) -> str:
    """The ends of an interval are rounded `DOWN` and `UP`, so that rounding never narrows a claim."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinite"
    return f"{_digits(value, direction, digits):,f}"


def percent(share: float, direction: str = NEAREST, digits: int = 2) -> str:
    """Without the sign. Just under 100 it is the remainder that gets the digits, as in 99.23."""
    if 0.9 < share < 1:
        return f"{(100 - _digits(100 * (1 - share), _OPPOSITE[direction], digits)).normalize():f}"
    return rounded(100 * share, direction, digits)


def _digits(value: float, direction: str, digits: int) -> decimal.Decimal:
    # Twelve digits first, or the 7.000000000000001 that is 100 times 0.07 would be rounded up to 7.1.
    return decimal.Context(digits, direction).create_decimal(f"{value + 0.0:.12g}").normalize()
