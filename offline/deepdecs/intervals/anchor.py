"""Intervals that hold for every controller at once, and are tight for those that resemble one of them, the anchor.

The anchor a was chosen on one part of the data, so the rest gives it a tight interval. For any other controller c,

    value(c) = λ · value(a) + [value(c) - λ · value(a)].

The bracket is bounded over the confidence region, and so for every c and λ together, however they were chosen. It is
small if the two controllers err in the same situations. The region and the anchor's interval share the risk.
"""

import functools
import math

import numpy as np
from scipy.optimize import minimize_scalar

from deepdecs.intervals.region import confidence_region
from deepdecs.intervals.sensitivity import ENDLESS, Response
from deepdecs.intervals.uncertain import ROUNDING, Controller, UncertainModel
from deepdecs_ros.arrays import Array

#: The region's share of the risk. The anchor's interval gets the rest.
REGION_SHARE = 0.2
_MAX_MULTIPLE = 10.0


class AnchoredBounds:
    """`model` has all the evidence. `held_out` is the anchor's own model, filled with what had no say in choosing it.

    Each interval holds at the confidence, and so do any `ends` of their ends together.
    """

    def __init__(
        self, model: UncertainModel, anchor: Controller, held_out: UncertainModel, confidence: float, ends: int
    ) -> None:
        risk = 1 - confidence
        self._model, self._anchor, self._held_out = model, anchor, held_out
        self._region = confidence_region(model.numbers, 1 - REGION_SHARE * risk)
        self._region_bounds = model.bounds_at(1 - REGION_SHARE * risk)
        self._anchor_confidence = 1 - (1 - REGION_SHARE) * risk * 2 / max(ends, 2)
        # The two models number their measured values alike only if they are filled with the same contexts.
        self._anchor_model = held_out.filled_with(model.evidence)
        self._anchored = functools.cache(self._anchor_of)

    def __call__(self, controller: Controller, row: int) -> tuple[float, float]:
        low, high = self._region_bounds(controller, row)
        if not (self._model.has_interval(row) and self._held_out.has_interval(row)):
            return low, high
        own, (anchor, anchor_low, anchor_high) = self._model.response(controller, row), self._anchored(row)
        value = own.value(self._region.estimates)
        # An interval always holds its own estimate, which the anchor's, from a part of the data, may just miss.
        least, most = (
            min(self._end(own, anchor, anchor_low, -1), value),
            max(self._end(own, anchor, anchor_high, 1), value),
        )
        return max(low, least - ROUNDING * abs(least)), min(high, most + ROUNDING * abs(most))

    def _anchor_of(self, row: int) -> tuple[Response, float, float]:
        (found,) = self._held_out.estimates(self._anchor, [row], self._anchor_confidence)
        return self._anchor_model.response(self._anchor, row), found.low, found.high

    def _end(self, own: Response, anchor: Response, anchor_end: float, side: int) -> float:
        """The high end (`side` 1) or the low one (-1), from the anchor's on that side. Infinite if it says nothing."""
        region = self._region
        own_slopes, anchor_slopes = (side * one.gradient(region.estimates) for one in (own, anchor))
        anchor_margin = side * (anchor_end - anchor.value(region.estimates))
        sizes = np.abs([*own_slopes, *anchor_slopes, anchor_margin, own.value(region.estimates)])
        if not (sizes < math.sqrt(ENDLESS)).all():
            return side * math.inf

        def margin_to_first_order(multiple: float) -> float:
            slopes = own_slopes - multiple * anchor_slopes
            return float(multiple * anchor_margin + slopes @ (region.corner(slopes) - region.estimates))

        multiple = float(minimize_scalar(margin_to_first_order, bounds=(0, _MAX_MULTIPLE), options={"xatol": 1e-4}).x)

        def difference(numbers: Array) -> float:
            found = side * (own.value(numbers) - multiple * anchor.value(numbers))
            return found if math.isfinite(found) else math.inf

        def slopes_at(numbers: Array) -> Array:
            return side * (own.gradient(numbers) - multiple * anchor.gradient(numbers))

        return multiple * anchor_end + side * region.highest(difference, slopes_at)[0]
