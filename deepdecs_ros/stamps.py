"""Stamps are whole nanoseconds, as on the ROS clock. Seconds since 1970 as a float would be good to only 0.2 µs."""

from typing import Any

SECOND = 1_000_000_000


def stamp_in(header: Any) -> int:
    """Of a std_msgs/Header."""
    return int(header.stamp.sec) * SECOND + int(header.stamp.nanosec)
