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
    sensor_pose: tuple[float, ...] | None = None  # on the robot: x, y and yaw, or x, y, z, roll, pitch and yaw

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

    def given(self, *names: str) -> list[str]:
        """Those of the named options that are set."""
        return [name for name in names if getattr(self, name) is not None]


def option(name: str, value: object = None) -> str:
    """How a message names an option that is both a flag and a key."""
    flag = "--" + name.replace("_", "-")
    return f"{flag if value is None else f'{flag} {value}'} (or `crowd.{name}`)"
