"""Rates a leg, in the units of those who run a site."""

from collections.abc import Mapping
from typing import NamedTuple

from deepdecs.report.page import Amount, Cell
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.mobile.world import World

_METRES_IN_1000_KM, _SECONDS_IN_AN_HOUR, _MINUTES_IN_AN_HOUR = 1e6, 3600, 60


class Row(NamedTuple):
    """A line of a table: the rate of one quantity, times `factor`."""

    label: str
    quantity: str
    factor: float = 1.0
    period: str = ""  # see `Amount`

    def measured(self, rates: Mapping[str, float]) -> Cell:
        if self.quantity not in rates:
            return "–"
        return Amount(self.factor * rates[self.quantity], period=self.period)

    def predicted(self, predictions: Mapping[str, Prediction]) -> Cell:
        one = predictions.get(self.quantity)
        return self.with_interval(one.value, one.low, one.high) if one else "–"

    def with_interval(self, value: float, low: float, high: float) -> Amount:
        return Amount(self.factor * value, (self.factor * low, self.factor * high), period=self.period)


MINUTES_LOST = Row("Minutes lost in a shift", "extra_time", _MINUTES_IN_AN_HOUR, "shift")


class Units(NamedTuple):
    """Of a mean leg, for a robot that never waits. So an hour of driving is the same work under every controller."""

    leg_metres: float
    leg_seconds: float

    @classmethod
    def of(cls, world: World) -> "Units":
        """For a robot that is at its speed at once."""
        return cls(sum(world.leg_lengths) / len(world.leg_lengths), world.leg_seconds)

    @property
    def legs_in_1000_km(self) -> float:
        return _METRES_IN_1000_KM / self.leg_metres

    def by_distance(self, words: str, quantity: str) -> Row:
        return Row(f"{words} in 1,000 km", quantity, self.legs_in_1000_km)

    def in_each(self, words: str, quantity: str) -> list[Row]:
        """For a quantity that is a share of legs."""
        legs_in_an_hour = _SECONDS_IN_AN_HOUR / self.leg_seconds
        return [
            self.by_distance(words, quantity),
            Row(f"{words} in an hour of driving", quantity, legs_in_an_hour),
            Row(f"{words} in a year of the fleet", quantity, legs_in_an_hour, "year"),
        ]
