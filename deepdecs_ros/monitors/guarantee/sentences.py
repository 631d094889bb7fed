"""What the monitor says."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from deepdecs_ros.bundle.promises import Limit

_MAX_DECIMALS = 10


@dataclass(frozen=True)
class Reading:
    """`seen` is NaN until there is evidence. `low` to `high` holds at the bundle's confidence, at all times at once."""

    predicted: float
    seen: float
    low: float
    high: float
    percent: bool

    def describe(self, extent: str) -> str:
        """With as many decimals as the interval warrants. Its ends are rounded outwards."""
        scale, unit = (100, " %") if self.percent else (1, "")
        predicted, seen, low, high = (scale * value for value in (self.predicted, self.seen, self.low, self.high))
        if math.isnan(seen):
            return f"predicted {predicted:.4g}{unit}, nothing seen yet"
        # A prediction must not be rounded to nothing, nor a probability to certainty.
        sizes = [size for size in (high - low, predicted, abs(100 - predicted) * self.percent) if 0 < size < math.inf]
        decimals = min(max(1 - math.floor(math.log10(min(sizes, default=1))), 0), _MAX_DECIMALS)
        steps = 10**decimals
        low = math.floor(low * steps + 1e-6) / steps
        high = math.ceil(high * steps - 1e-6) / steps if math.isfinite(high) else high
        shown = [f"{value:.{decimals}f}" for value in (predicted, seen, low, high)]
        return f"predicted {shown[0]}{unit}, seen {shown[1]}{unit} [{shown[2]}, {shown[3]}] {extent}"


def describe_break(name: str, limits: Sequence[Limit], *, percent: bool) -> str:
    """Such as "contact has lately been above 0.4 % (its predicted interval)"."""
    scale, unit = (100, " %") if percent else (1, "")
    parts = [f"{'above' if one.upper else 'below'} {scale * one.value:.6g}{unit} ({one.origin})" for one in limits]
    return f"{name} has lately been {' and '.join(parts)}"
