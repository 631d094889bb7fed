"""Dates and times of day, as seconds. A date without a zone is taken as UTC, so that every machine reads it alike."""

import functools
import math
import re
from datetime import UTC, datetime

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d))?([.,](?P<fraction>\d+))?\s*(?P<half>[ap]m)?"
    r"\s*(z|utc|gmt)?((?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_DATE = r"(?P<date>(\d{1,4}|[a-z]{3,9})[-/. ](\d{1,2}|[a-z]{3,9})[-/., ] ?\d{1,4}|\d{8})"
_MOMENT = re.compile(rf"({_DATE}(t|_|,? +))?{_TIME}", re.IGNORECASE | re.ASCII)


def is_date(text: str) -> bool:
    return re.fullmatch(_DATE, text, re.IGNORECASE) is not None and not text.isdigit()


def is_time_of_day(text: str) -> bool:
    return re.fullmatch(_TIME, text, re.IGNORECASE) is not None


def is_moment(text: str) -> bool:
    """Whether it is a time of day, with or without a date."""
    return _MOMENT.fullmatch(text) is not None


def has_zone(text: str) -> bool:
    return re.search(r":\d\d([.,]\d+)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(:?\d\d)?)$", text, re.IGNORECASE) is not None


def has_no_hour(text: str) -> bool:
    """Whether it is minutes and seconds alone, like 12:34.5, which is what a spreadsheet leaves of a precise time."""
    return re.fullmatch(r"\d+:\d\d[.,]\d+", text) is not None


def read_moment(text: str) -> tuple[float, float]:
    """Seconds since 1970, or since midnight if there is no date: if days come before months, and if after.

    The two differ only for a date such as 01/02/2024. A reading that is impossible is NaN.
    """
    found = _MOMENT.fullmatch(text)
    if not found:
        return math.nan, math.nan
    seconds = _time_of_day(found)
    day_first, month_first = _midnights(found["date"]) if found["date"] else (0.0, 0.0)
    return day_first + seconds, month_first + seconds


def _time_of_day(found: re.Match[str]) -> float:
    hour, minute, second = int(found["hour"]), int(found["minute"]), int(found["second"] or 0)
    if found["fraction"] and not found["second"]:
        if not has_no_hour(found[0]):
            return math.nan
        hour, minute, second = 0, hour, minute
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].lower() == "pm" else 0)
    if hour > 24 or minute > 59 or second > 60:
        return math.nan
    zone = 3600 * int(found["zone_hours"] or 0) + 60 * int(found["zone_minutes"] or 0)
    fraction = float("0." + (found["fraction"] or "0"))
    return 3600 * hour + 60 * minute + second + fraction + (zone if found["sign"] == "-" else -zone)


@functools.lru_cache(maxsize=64)
def _midnights(date: str) -> tuple[float, float]:
    """When the date begins, in both readings of `read_moment`."""
    first, second, third = (date[:4], date[4:6], date[6:]) if date.isdigit() else re.findall(r"[^-/., ]+", date)
    if first.isdigit() and len(first) == 4:
        return (_midnight(first, second, third),) * 2
    day_first, month_first = _midnight(third, second, first), _midnight(third, first, second)
    if second.isalpha() or "." in date:  # nobody who writes dots puts the month first
        return day_first, day_first
    return (month_first, month_first) if first.isalpha() else (day_first, month_first)


def _midnight(year: str, month: str, day: str) -> float:
    try:
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        return datetime(int(year) + (2000 if len(year) == 2 else 0), month_number, int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan
