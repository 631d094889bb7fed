"""What a recording may not say about itself."""

import math
from dataclasses import dataclass

from deepdecs_ros.errors import InputError


@dataclass(frozen=True)
class TrackOptions:
    """Each is a key of a study's `crowd` section. None means: as the file says, or else as is usual."""

    rate: float | None = None  # how many of the time column's units, such as frames, make a second
    unit: float | None = None  # metres in one unit of x and y
    columns: tuple[str, ...] | None = None  # names, or numbers from 1, of time, id, x and y; or of time, x and y
    dates: str | None = None  # "day_first" or "month_first"
    topic: str | None = None  # a bag's detections
    frame: str | None = None  # a frame that does not move
    odom: str | None = None  # the robot's odometry topic
    sensor_pose: tuple[float, float, float] | None = None  # x, y and yaw of the sensor on the robot

    def __post_init__(self) -> None:
        for name, value in (("rate", self.rate), ("unit", self.unit)):
            if value is not None and not (math.isfinite(value) and value > 0):
                raise InputError(f"{option(name)} must be a number above 0, not {value}")
        if self.columns is not None and len(self.columns) < 3:
            raise InputError(f"{option('columns')} needs the columns of time, id, x and y, in that order")


def option(name: str, value: object = None) -> str:
    """How a message names an option that is both a flag and a key."""
    return f"--{name}{'' if value is None else f' {value}'} (`{name}` in the study's `crowd`)"
