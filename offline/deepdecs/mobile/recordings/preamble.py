"""What the comments above a table say of it: its columns, its frame rate and its unit."""

import re

from deepdecs.io.tables import Table
from deepdecs.mobile.recordings.names import bare_name, metres_per_unit

_RATE = re.compile(
    r"(?:frame[ _-]?rate|fps|frames per second)\W*(?:(?:fps|hz)\W+)?(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?) ?fps", re.IGNORECASE
)
_UNIT = re.compile(r"(?:\bunits?\W+|\b(?:coordinates|positions)\W+(?:are )?in )([a-z]+)", re.IGNORECASE)


def column_names(table: Table) -> list[str] | None:
    """From a line such as `# id frame x/cm y/cm` or `% columns: t, id, x [m], y [m]`."""
    for line in reversed(table.preamble):
        listed = re.sub(r"^\W*(\w[\w ]*: )?", "", line)
        words = re.findall(r"[^\s,;]+(?: [(\[]\w+[)\]])?", listed)
        if len(words) == table.width and {"x", "y"} <= set(map(bare_name, words)):
            return words
    return None


def frame_rate(table: Table) -> float | None:
    rates = {float(found[1] or found[2]) for line in table.preamble for found in _RATE.finditer(line)}
    return (rates.pop() or None) if len(rates) == 1 else None


def unit(table: Table) -> float | None:
    """In metres."""
    units = {metres_per_unit(found[1]) for line in table.preamble for found in _UNIT.finditer(line)} - {None}
    return units.pop() if len(units) == 1 else None
