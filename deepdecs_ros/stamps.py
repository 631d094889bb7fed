"""Stamps are whole nanoseconds, as on the ROS clock."""

SECOND = 1_000_000_000
