"""The value and interval of one controller that was chosen without this evidence.

The variance is that of the objective itself: by the delta method for independent looks, and by leaving out one group at
a time (the jackknife) for groups. A variance alone fails for rare events, being small just when too few were seen.
So each side of the interval treats the error as a Poisson count of *jumps*, a jump being the most that one more
observation could move the value that way. This is Fay and Feuer's (1997) gamma interval. For a single rate it is the
exact Poisson interval, for many events it is the normal one, and a rate measured as zero still gets an upper bound.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from deepdecs.intervals.region import MeasuredNumbers
from deepdecs.intervals.sensitivity import HUGE, Response
from deepdecs.quantify.contexts import THIN
from deepdecs_ros.arrays import Array

#: A value within this share of a jump of its limit rests on no event at all.
_NEGLIGIBLE = 1e-3


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    standard_error: float


class Thin(NamedTuple):
    """A context, or a constant in a situation, that has few samples and affects a controller's value."""

    name: str
    samples: int
    influence: float  # the relative change that one more sample could cause (relative to 1 - P if P > 0.5)


class _Strata(NamedTuple):
    """Distributions or means that are estimated apart from each other. Each array has an entry for each."""

    constant: str  # empty for the monitor's draws
    sizes: Array
    variances: Array  # what each adds to the value's variance, if its samples are independent
    rises: Array  # the change in the value, if all of its samples were the one that raises it most
    falls: Array
    grouped: bool


class _Influence(NamedTuple):
    """How far the value could move to one side."""

    jump: float  # with one more observation
    unknown: float  # if all that has no samples were at its worst


class Estimator:
    """Of one query, for one controller."""

    def __init__(self, numbers: MeasuredNumbers, response: Response) -> None:
        self._numbers, self._response = numbers, response
        estimates = numbers.estimates()
        self.value = response.value(estimates)
        self._rows = list(self._rows_of(estimates, response.gradient(estimates)))
        least, most = response.limits(estimates)
        self._below, self._above = self.value - least, most - self.value  # the room that the value has
        self._down = self._influence([rows.falls for rows in self._rows])
        self._up = self._influence([rows.rises for rows in self._rows])

    @property
    def standard_error(self) -> float:
        return self._error(self._variance()[0]) if math.isfinite(self.value) else 0.0

    def estimate(self, confidence: float) -> Estimate:
        value = self.value
        if not math.isfinite(value):
            return Estimate(value, -math.inf, math.inf, 0.0)
        variance, freedom, skew = self._variance()
        if self._numbers.evidence.groups == 1:
            down = up = math.inf
        else:
            tail = (1 - confidence) / 2
            # A variance that is itself estimated from few groups counts for more, as in Student's t.
            widened = variance * (stdtrit(freedom, tail) / ndtri(tail)) ** 2
            # A value that varies this much so near a limit consists of few events, each of at least this size.
            fall, rise = (widened / room if room > 0 else 0.0 for room in (self._above, self._below))
            down = _margin(widened, max(self._down.jump, fall, -skew), self._down.unknown, tail)
            up = _margin(widened, max(self._up.jump, rise, skew), self._up.unknown, tail)
        low, high = value - _short_of_limit(down, self._below), value + _short_of_limit(up, self._above)
        return Estimate(value, float(low), float(high), self._error(variance))

    def thin(self) -> Iterator[Thin]:
        """Every thin context and situation that can move the value at all."""
        numbers, table = self._numbers, self._numbers.table
        scale = min(self.value, 1 - self.value) if self._response.is_probability else abs(self.value)
        for rows in self._rows:
            jumps = np.maximum(rows.rises, rows.falls) / np.maximum(rows.sizes, 1)
            for place in np.argwhere((rows.sizes < THIN) & (jumps > 1e-12)).tolist():
                if rows.constant:
                    name = numbers.describe_situation(place) if place else rows.constant
                else:
                    true = "" if table.context.measured_classes else f", {numbers.describe_class(place[2])}"
                    name = numbers.describe_case(place[0]) + true
                jump = float(jumps[tuple(place)])
                yield Thin(name, int(rows.sizes[tuple(place)]), jump / max(scale, jump))

    def _rows_of(self, estimates: Array, gradient: Array) -> Iterator[_Strata]:
        numbers, axes = self._numbers, self._numbers.table.row_axes
        (chances, means), (cell_slopes, mean_slopes) = numbers.split(estimates), numbers.split(gradient)
        # A row sums to 1, so a look in one cell takes from the others: only the slope above the row's mean counts.
        gains = cell_slopes - (chances * cell_slopes).sum(axis=axes, keepdims=True)
        sizes = numbers.table.sizes
        variances = (chances * gains**2).sum(axis=axes, keepdims=True) / np.maximum(sizes, 1)
        rises, falls = (np.maximum(side.max(axis=axes, keepdims=True), 0) for side in (gains, -gains))
        yield _Strata("", sizes, variances, rises, falls, bool(numbers.evidence.groups))
        for name, sample in numbers.evidence.samples.items():
            slopes, sizes = mean_slopes[name], sample.sums[..., 0]
            to_ends = [slopes * (end - means[name]) for end in (sample.lowest, sample.highest)]
            variances = slopes**2 * sample.variances / np.maximum(sizes, 1)
            yield _Strata(
                name, sizes, variances, np.maximum(*to_ends), -np.minimum(*to_ends), sample.by_group is not None
            )

    def _variance(self) -> tuple[float, float, float]:
        """The value's variance, its degrees of freedom, and the signed jump that would explain its skew."""
        independent = sum(float(rows.variances.sum()) for rows in self._rows if not rows.grouped)
        grouped = sum(float(rows.variances.sum()) for rows in self._rows if rows.grouped)
        numbers = self._numbers
        left_out = np.array([self._response.value(numbers.estimates(weights)) for weights in numbers.jackknife()])
        count = len(left_out)
        if not count or not np.isfinite(left_out).all():
            return independent + grouped * numbers.design_effect, math.inf, 0.0
        shares = (left_out.mean() - left_out) * math.sqrt(1 - 1 / count)  # what each group adds to the value
        between = float((shares**2).sum())
        variance = independent + max(between, grouped)
        if between <= 1e-24 * self.value**2:
            return variance, math.inf, 0.0
        # Satterthwaite: a variance that rests on one or two heavy groups has few degrees of freedom. A few groups
        # seldom include a heavy one, so they get at most half those of normal ones, as a kurtosis of 5 would give.
        unevenness = float((shares**4).sum()) / between**2 - 1 / count
        freedom = min((count - 1) / 2, 2 / max(unevenness, 1e-9)) * (variance / max(between, grouped)) ** 2
        return variance, freedom, float((shares**3).sum()) / between

    def _error(self, variance: float) -> float:
        """A count of zero has no variance, but does have an error: under Jeffreys's prior, that of half an event."""
        for jump, room_behind in ((self._up.jump, self._below), (self._down.jump, self._above)):
            trace = jump * _NEGLIGIBLE
            rests_on_no_event = room_behind < trace
            if rests_on_no_event and trace < math.sqrt(HUGE):
                variance = max(variance, jump**2 / 2)
        return math.sqrt(variance)

    def _influence(self, changes: list[Array]) -> _Influence:
        jump = unknown = 0.0
        for rows, change in zip(self._rows, changes, strict=True):
            together = self._numbers.design_effect if rows.grouped else 1.0  # looks that come as one
            shares = np.where(rows.sizes > 0, together / np.maximum(rows.sizes, together), 0)
            jump = max(jump, float((change * shares).max()))
            unknown += float(np.where(rows.sizes > 0, 0, change).sum())
        return _Influence(jump, unknown)


def _margin(variance: float, jump: float, unknown: float, tail: float) -> float:
    """How far the truth may lie from the value on one side."""
    if max(jump, unknown) > math.sqrt(HUGE):
        return math.inf
    if jump**2 <= 1e-12 * variance:
        return unknown - float(ndtri(tail)) * math.sqrt(variance)
    events = variance / jump**2
    return unknown + jump * (float(gammaincinv(events + 1, 1 - tail)) - events)


def _short_of_limit(margin: float, room: float) -> float:
    """A margin towards a limit, taken on the scale of square roots, on which a count's error is the same everywhere."""
    return room if margin >= 2 * room else margin * (1 - margin / (4 * room))
