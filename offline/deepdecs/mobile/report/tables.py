"""Rates in an operator's units, and the tables on the recording's parts, days and hours."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from deepdecs.mobile.days import NEAR_METRES
from deepdecs.report.page import Amount, Block, Bullets, Cell, PageTable, Text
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
    """Of a mean leg, for the ungated robot. So an hour of driving is the same work under every controller."""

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

    def in_each(self, words: str, quantity: str, *, yearly: bool) -> list[Row]:
        """For a quantity that is a share of legs."""
        legs_in_an_hour = _SECONDS_IN_AN_HOUR / self.leg_seconds
        rows = [self.by_distance(words, quantity), Row(f"{words} in an hour of driving", quantity, legs_in_an_hour)]
        return rows + [Row(f"{words} in a year of the fleet", quantity, legs_in_an_hour, "year")] * yearly


def scope_of(recording: Mapping[str, Any]) -> str:
    """What the prediction is limited to. Empty if its recording has several days, which a yearly figure needs."""
    if recording.get("made_up"):
        return "SYNTHETIC SITE: the people were generated, so the prediction says nothing of any real site."
    if len(recording.get("days", ())) > 1:
        return ""
    return "ONE DAY: the prediction is for the traffic of the recorded day, and its intervals do not cover another."


def recording_blocks(recording: Mapping[str, Any], rates: list[Row]) -> list[Block]:
    """`recording` is from a bundle's provenance, and `rates` are the columns of the days and hours."""
    rows = [
        [name, f"{part['blocks']:,}", f"{part['people']:,}", f"{part['seconds'] / 60:,.1f}"]
        for name, part in recording["parts"].items()
    ]
    caption = f"{recording['name']}: {recording['people']:,} people in {recording['seconds'] / 60:,.0f} minutes"
    blocks: list[Block] = [PageTable(["Part", "Blocks of time", "People", "Minutes"], rows, caption, "parts")]
    if recording.get("notes"):
        blocks += [Text("Left out or assumed in reading it:"), Bullets(recording["notes"], "reading-notes")]
    since = "Hour of the day" if recording.get("hours_are_of_the_day") else "Time since the start"
    tables = [
        _by_period(heading, recording[key], rates, f"recorded-{key}")
        for key, heading in (("days", "Day"), ("hours", since))
        if len(recording.get(key, ())) > 1
    ]
    method = (
        f"Traffic is the mean number of people within {NEAR_METRES:g} m of a point on the legs. A rate is the "
        "prediction, scaled by that traffic and by how the test part's legs fared then, so each rests on few events."
    )
    return [*blocks, *tables, *([Text(method, faint=True)] if tables else [])]


def _by_period(heading: str, periods: list[dict[str, Any]], rates: list[Row], name: str) -> PageTable:
    rates = [rate for rate in rates if rate.quantity in periods[0]["rates"]]
    rows = [
        [one["name"], f"{one['seconds'] / 60:,.0f}", Amount(one["traffic"]), *(r.measured(one["rates"]) for r in rates)]
        for one in periods
    ]
    return PageTable([heading, "Minutes", "Traffic", *(rate.label for rate in rates)], rows, id=name)
