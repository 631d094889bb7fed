"""What a recording may not say about itself."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from deepdecs_ros.errors import InputError, suggest

#: The options that apply where a bag is read as the nodes would hear it.
IN_A_REPLAY = ("topic", "odom", "sensor_pose", "classes", "min_score")
_DAY_SECONDS = 86_400
_TIME_OF_DAY = r"(\d{1,2})(?:[:.]([0-5]\d))?"


@dataclass(frozen=True)
class TrackOptions:
    """Each is a key of a study's `crowd` section. None means: as the file says, or else as is usual."""

    rate: float | None = None  # how many of the time column's units, such as frames, make a second
    unit: float | None = None  # metres in one unit of x and y
    columns: tuple[str, ...] | None = None  # names, or numbers from 1, of time, [id,] x, y and perhaps class
    dates: str | None = None  # "day_first" or "month_first"
    topic: str | None = None  # a bag's detections
    frame: str | None = None  # a frame that does not move
    odom: str | None = None  # the robot's odometry topic
    sensor_pose: tuple[float, ...] | None = None  # on the robot: x, y and yaw, or x, y, z, roll, pitch and yaw
    classes: tuple[str, ...] | None = None  # those that count as people
    min_score: float | None = None  # of a bag's detections
    hours: tuple[str, ...] | None = None  # when the robot works, each like "08:00-17:30"
    timezone: str | None = None  # the site's, such as "Europe/London", for times that count from 1970

    def __post_init__(self) -> None:
        for name, value in (("rate", self.rate), ("unit", self.unit)):
            if value is not None and not (math.isfinite(value) and value > 0):
                raise InputError(f"{option(name)} must be a number above 0, not {value}")
        if self.columns is not None and len(self.columns) < 3:
            raise InputError(f"{option('columns')} needs the columns of time, id, x and y, in that order")
        if self.dates not in (None, "day_first", "month_first"):
            raise InputError(f"{option('dates')} is day_first or month_first, not '{self.dates}'")
        pose = self.sensor_pose
        if pose is not None and not (len(pose) in (3, 6) and all(map(math.isfinite, pose))):
            raise InputError(f"{option('sensor_pose')} takes x, y and yaw, or x, y, z, roll, pitch and yaw")
        if self.min_score is not None and not 0 <= self.min_score <= 1:
            raise InputError(f"{option('min_score')} must be from 0 to 1, not {self.min_score}")
        self.shifts()
        self.zone()

    def shifts(self) -> list[tuple[float, float]]:
        """The working hours, in seconds since midnight. One that passes midnight ends on the next day."""
        shifts = []
        for text in self.hours or ():
            found = re.fullmatch(rf"\s*{_TIME_OF_DAY}\s*(?:-|–|to)\s*{_TIME_OF_DAY}\s*", text)
            start, end = (3600 * int(found[n]) + 60 * int(found[n + 1] or 0) for n in (1, 3)) if found else (0, 0)
            if start == end or max(start, end) > _DAY_SECONDS:
                raise InputError(f"{option('hours')} takes times of day from and to, as in 08:00-17:30, not '{text}'")
            shifts.append((float(start), float(end if end > start else end + _DAY_SECONDS)))
        return shifts

    def zone(self) -> tzinfo:
        try:
            return ZoneInfo(self.timezone) if self.timezone else UTC
        except (KeyError, ValueError, OSError):
            cure = suggest(self.timezone or "", available_timezones())
            raise InputError(f"{option('timezone')}: there is no zone '{self.timezone}'{cure}") from None

    def given(self, *names: str) -> list[str]:
        """Those of the named options that are set."""
        return [name for name in names if getattr(self, name) is not None]


def option(name: str, value: object = None) -> str:
    """How a message names an option that is both a flag and a key."""
    flag = "--" + name.replace("_", "-")
    return f"{flag if value is None else f'{flag} {value}'} (or `crowd.{name}`)"
