"""How days differ, and what that means for a day that was not recorded.

Traffic is the mean number of people near the robot's legs. A day's rate is its traffic, which is known exactly, times
a rate for each unit of traffic, which the test part estimates. The spread of the days' logarithms, less what sampling
explains, gives Student's prediction interval for one more day. Rare events may show no spread, so it is never taken
as less than the traffic's own.

Contacts and waits grow about in step with the traffic. So on another recording, a prediction that fails as made and
holds as scaled is a sound model on a busier or quieter day. One that fails as scaled is wrong about people or robot.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.signal import fftconvolve

from deepdecs.mobile.crowd import points_along
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.mobile.tracks import DAY_SECONDS, HOUR_SECONDS, Tracks, Views, Watch
from deepdecs_ros.sim.blocks import PARTS
from deepdecs_ros.sim.rates import QUANTITIES, BlockSums
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.site_verdict import (
    block_sums_of,
    ceiling,
    compare,
    event_size,
    predicted_interval,
    required_quantities,
)
from deepdecs_ros.sim.verdict import Verdict, weakness_of

NEAR_METRES = 2.0
_LEGS, _CELL_METRES, _MAX_CELLS = 5000, 0.25, 500
_MOMENTS, _LEAST_SHARE_IN_VIEW = 1000, 0.01


class Traffic:
    """Of all the people in `tracks`, around the legs of `site`."""

    def __init__(self, tracks: Tracks, site: Site) -> None:
        steps = np.flatnonzero(np.diff(tracks.people) == 0)
        steps = steps[np.argsort(tracks.times[steps], kind="stable")]
        self._times = tracks.times[steps]
        seconds = tracks.times[steps + 1] - self._times
        weights = _share_of_the_way_near(tracks.positions[steps], site)
        if views := tracks.watch.views:
            weights = weights * _inverse_share_in_view(views, self._times, tracks.positions[steps])
        self._until = np.append(0, np.cumsum(seconds * weights))

    def during(self, spans: Array) -> Array:
        """(spans,), for `spans` (spans, 2) of time."""
        return np.asarray(np.diff(self._until[np.searchsorted(self._times, spans)]).ravel() / np.diff(spans).ravel())

    def mean(self, spans: Array) -> float:
        return float(np.average(self.during(spans), weights=np.diff(spans).ravel()))


def _inverse_share_in_view(views: Views, times: Array, places: Array) -> Array:
    """(places,): Horvitz and Thompson's weights, by which a sighting stands for the time when its place was unseen."""
    cells, cell_of = np.unique(np.round(2 * places) / 2, return_inverse=True)
    moments = np.random.default_rng(0).choice(views.times, _MOMENTS)
    shares = sum(views.holds(np.full(len(cells), moment), cells, 0) for moment in moments) / np.float64(_MOMENTS)
    return np.asarray(views.holds(times, places, 0) / np.maximum(shares, _LEAST_SHARE_IN_VIEW)[cell_of])


def _share_of_the_way_near(places: Array, site: Site) -> Array:
    """(places,): the share of all points on the legs that are near each, read from a grid."""
    if site.world.routes:
        way = np.concatenate([points_along(site.world, route) for route in range(len(site.world.routes))])
    else:
        legs = site.legs(_LEGS)
        way = np.linspace(legs.origins, legs.targets, 5).ravel()
    cell = max(_CELL_METRES, np.ptp(way.real) / _MAX_CELLS, np.ptp(way.imag) / _MAX_CELLS)
    reach = int(np.ceil(NEAR_METRES / cell))
    corner = complex(way.real.min(), way.imag.min()) - (reach + 1) * cell * (1 + 1j)

    def cells(points: Array) -> Array:
        return np.floor(np.stack([points.real - corner.real, points.imag - corner.imag]) / cell).astype(np.int64)

    shares = np.zeros(cells(way).max(axis=1) + reach + 2)
    np.add.at(shares, tuple(cells(way)), 1 / len(way))
    offsets = np.arange(-reach, reach + 1) * cell
    near = fftconvolve(shares, np.hypot(*np.meshgrid(offsets, offsets)) <= NEAR_METRES, mode="same").round(9)
    # The grid's rim is near no leg, and stands for all that lies beyond it.
    return np.asarray(near[tuple(np.clip(cells(places), 0, np.array(near.shape)[:, None] - 1))])


_ENOUGH_DAYS = 5
_MAX_LOG_REACH = 10.0


class Spread(NamedTuple):
    """Standard deviations between days of a rate's logarithm."""

    total: float
    beyond_traffic: float


class Days:
    """What driving through the test part, `site`, says of each day of `tracks`. Without `sums`, traffic says all."""

    def __init__(self, tracks: Tracks, site: Site, sums: BlockSums | None) -> None:
        self._watch, self._sums, self._traffic = tracks.watch, sums, Traffic(tracks, site)
        self.count = len(self._watch.day_names)
        #: The traffic that the prediction is for.
        self.traffic = self._traffic.mean(site.blocks)
        self._blocks = site.blocks[np.unique(site.legs(int(sums.legs.sum())).blocks)] if sums else site.blocks
        self._block_traffic = self._traffic.during(self._blocks)
        self._block_days = self._watch.days[self._watch.period_of(self._blocks.mean(axis=1))]
        by_day = [self._watch.periods[self._watch.days == day] for day in range(self.count)]
        self._day_traffic = np.array([self._traffic.mean(periods) for periods in by_day])

    def covering_a_new_day(
        self, predictions: Mapping[str, Prediction], confidence: float
    ) -> tuple[dict[str, Prediction], list[str]]:
        """The predictions by quantity with intervals for one more day, and notes. Standard errors stay as they are."""
        if self.count < 2:
            return dict(predictions), []
        widened = {}
        for quantity, one in predictions.items():
            spread = self.spread(quantity).total
            quantile = stats.t.isf((1 - confidence) / 2, self.count - 1)
            between = quantile * spread * math.sqrt(1 + 1 / self.count)
            # The prediction is the days' mean, and the middle day lies below that.
            low = _stretched(one.value, one.low, -between) * math.exp(-(spread**2) / 2)
            high = min(_stretched(one.value, one.high, between), ceiling(quantity))
            widened[quantity] = dataclasses.replace(one, low=low, high=max(high, one.high))
        few = f"the intervals cover a new day, and {self.count} days say little of one: record {_ENOUGH_DAYS} or more"
        return widened, [few] if self.count < _ENOUGH_DAYS else []

    def spread(self, quantity: str) -> Spread:
        least_traffic = max(self._day_traffic.mean() / 100, 1e-12)
        of_traffic = np.log(np.maximum(self._day_traffic, least_traffic))
        relative, noise = self._relative_rates(quantity)
        # A quarter of the test part's noise is the day's own: who happened to come.
        sampling = noise.mean() * (1 - 1 / len(PARTS))
        total = max(np.var(of_traffic, ddof=1), np.var(of_traffic + np.log(relative), ddof=1) - sampling)
        return Spread(math.sqrt(total), math.sqrt(max(np.var(np.log(relative), ddof=1) - sampling, 0)))

    def _relative_rates(self, quantity: str) -> tuple[Array, Array]:
        """Each day's events over those that its traffic explains, and the sampling variance of that logarithm."""
        events, expected = self._events(quantity)
        seen, due = (np.bincount(self._block_days, one, self.count) for one in (events, expected))
        relative = (seen + 0.5) / (due + 0.5)
        fitted = expected * relative[self._block_days]
        # Events come in clusters, since legs share people. Blocks of one day show by how much.
        clustering = (
            ((events - fitted) ** 2).sum() / max(fitted.sum(), 1) * len(events) / max(len(events) - self.count, 1)
        )
        return relative, max(clustering, 1) / (due + 0.5 + max(clustering, 1))

    def _events(self, quantity: str) -> tuple[Array, Array]:
        """(blocks,) each: the events, and their number if they went with the traffic alone."""
        if self._sums is None:
            return np.zeros(len(self._blocks)), np.zeros(len(self._blocks))
        events = getattr(self._sums, QUANTITIES[quantity].top).clip(0) / event_size(quantity)
        exposure = getattr(self._sums, QUANTITIES[quantity].bottom) * self._block_traffic
        return events, exposure * events.sum() / max(exposure.sum(), 1e-12)

    def describe(self, predictions: Mapping[str, Prediction]) -> dict[str, Any]:
        """For a bundle's provenance. `hours` count from midnight, or else from the start of each day's recording."""
        watch = self._watch
        spans, hours = _cut_at_hours(watch)
        block_hours = hours[np.searchsorted(spans[:, 0], self._blocks.mean(axis=1), side="right") - 1]

        def row(name: str, own: Array, blocks: Array) -> dict[str, Any]:
            traffic, rates = self._traffic.mean(own), {}
            for quantity, prediction in predictions.items():
                seen, due = (values[blocks].sum() for values in self._events(quantity))
                scaled = prediction.value * traffic / max(self.traffic, 1e-12) * (seen + 0.5) / (due + 0.5)
                rates[quantity] = min(float(scaled), ceiling(quantity))
            return {"name": name, "seconds": float(np.diff(own).sum()), "traffic": traffic, "rates": rates}

        return {
            "traffic": self.traffic,
            "days": [
                row(name, watch.periods[watch.days == day], self._block_days == day)
                for day, name in enumerate(watch.day_names)
            ],
            "hours": [row(f"{hour:02}:00", spans[hours == hour], block_hours == hour) for hour in np.unique(hours)],
            "hours_are_of_the_day": watch.midnights is not None,
            "spread": {quantity: self.spread(quantity)._asdict() for quantity in predictions if self.count > 1},
        }


def _stretched(value: float, end: float, between: float) -> float:
    """An interval's end, with a further independent error of `between` in the logarithm."""
    if not 0 < end < math.inf:
        return end
    if not value > 0:
        return end * math.exp(min(between, _MAX_LOG_REACH))
    return value * math.exp(math.copysign(min(math.hypot(math.log(end / value), between), _MAX_LOG_REACH), between))


def _cut_at_hours(watch: Watch) -> tuple[Array, Array]:
    """Spans (spans, 2) that each lie in one hour, in order, and that hour."""
    zeros = watch.midnights
    if zeros is None:
        zeros = watch.periods[np.searchsorted(watch.days, watch.days), 0]
    spans, hours = [], []
    for (start, end), zero in zip(watch.periods, zeros, strict=True):
        for hour in range(math.floor((start - zero) / HOUR_SECONDS), math.ceil((end - zero) / HOUR_SECONDS)):
            spans.append((max(start, zero + hour * HOUR_SECONDS), min(end, zero + (hour + 1) * HOUR_SECONDS)))
            hours.append(hour % (DAY_SECONDS // HOUR_SECONDS))
    return np.array(spans), np.array(hours)


#: "About in step": a rate goes with a power of the traffic that is 1, give or take this.
_POWER_ERROR = 0.2


def on_another_day(verdict: Verdict, bundle: Bundle, site: Site) -> Verdict:
    """Unchanged for a bundle that does not hold its traffic."""
    recording = bundle.provenance.get("recording", {})
    here = Traffic(site.tracks, site).mean(site.blocks)
    if not (recording.get("traffic") and here):
        return verdict
    ratio, days, new_days = here / recording["traffic"], len(recording["days"]), len(site.tracks.watch.day_names)
    as_made, scaled = {}, {}
    for quantity, one in bundle.simulated_predictions.items():
        spread = Spread(**recording["spread"][quantity]) if days > 1 else Spread(0, 0)
        between = math.sqrt(1 / days + 1 / new_days)
        as_made[quantity] = _less_sure(one, spread.total * between, days)
        unsure = _less_sure(_scaled(quantity, one, ratio), _POWER_ERROR * abs(math.log(ratio)), None)
        unsure = _less_sure(unsure, spread.beyond_traffic * between, days)
        low, high = predicted_interval(quantity, unsure, bundle.confidence)
        scaled[quantity] = dataclasses.replace(unsure, low=low, high=high)
    sums, required = block_sums_of(verdict.tally), required_quantities(bundle)
    made, rescaled = (compare(predictions, sums, bundle.confidence, required) for predictions in (as_made, scaled))
    weakness = weakness_of(made) and weakness_of(rescaled)
    return dataclasses.replace(verdict, comparisons=made, scaled=rescaled, traffic=ratio, weakness=weakness)


def _scaled(quantity: str, prediction: Prediction, ratio: float) -> Prediction:
    """A share of legs levels off, since a leg counts once however many it meets."""
    is_share = QUANTITIES[quantity].is_share
    value = 1 - (1 - min(prediction.value, 1)) ** ratio if is_share else prediction.value * ratio
    error = prediction.standard_error * (value / prediction.value if prediction.value else ratio)
    return dataclasses.replace(prediction, value=value, standard_error=error)


def _less_sure(prediction: Prediction, relative_error: float, groups: int | None) -> Prediction:
    """With a further error that rests on so many `groups`. The degrees of freedom are Satterthwaite's."""
    parts = [(prediction.standard_error, prediction.groups), (relative_error * prediction.value, groups)]
    error = math.hypot(*(size for size, _ in parts))
    if not (parts[1][0] and math.isfinite(error)):
        return prediction
    freedom = 1 / sum((size / error) ** 4 / max((count or 10**6) - 1, 1) for size, count in parts)
    return dataclasses.replace(prediction, standard_error=error, groups=round(freedom) + 1)
