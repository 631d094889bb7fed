"""The report's section on the recording: what was read, its parts, and each day and hour."""

from collections.abc import Mapping
from typing import Any

from deepdecs.mobile.report.units import Row
from deepdecs.mobile.traffic import NEAR_METRES
from deepdecs.report.page import Amount, Block, Bullets, PageTable, Text

ONE_DAY = "The recording is of one day, so the intervals cannot cover another: they hold for days just like it."


def days_covered(recording: Mapping[str, Any]) -> str:
    """What the intervals say of another day. Empty for a made-up crowd."""
    days = len(recording.get("days", ()))
    if days > 1:
        return f"The intervals cover a new day that is like one of its {days}."
    return "" if recording.get("made_up") else ONE_DAY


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
