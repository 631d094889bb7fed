"""The gate's ramp: the speed that it sends rises no faster than the robot was taken to accelerate."""

import math

from deepdecs_ros.mobile.way_ahead import Command

#: Commands this many seconds apart are not one stream. The drive may have timed out, so the ramp starts from rest.
_PAUSE = 1.5
_DRIVE_TIMEOUT = 0.5  # the default of ros2_control's drives
#: Seconds of acceleration that one command may gain at most, and that the first of a stream gains.
_LONGEST_STEP, _FIRST_STEP = 0.25, 0.1


class Ramp:
    """`acceleration` is in m/s², and None for no limit. Times are ROS time, in nanoseconds.

    Only a new command gains speed, so the ramp is the same however often a stop was repeated in between.
    """

    def __init__(self, acceleration: float | None) -> None:
        self._acceleration = acceleration
        self._velocity = 0j  # the last that was sent
        self._asked_at: int | None = None
        self._gain = 0.0  # in m/s, which the newest command has not yet used

    def on_command(self, now: int) -> None:
        since = math.inf if self._asked_at is None else (now - self._asked_at) / 1e9
        if not 0 <= since <= _PAUSE:
            self._velocity, since = 0j, _FIRST_STEP
        self._asked_at, self._gain = now, (self._acceleration or 0.0) * min(since, _LONGEST_STEP)

    def is_streaming(self, now: int) -> bool:
        """Whether the last command is so new that the drive still follows it."""
        return self._asked_at is not None and 0 <= now - self._asked_at <= _DRIVE_TIMEOUT * 1e9

    def on_output(self, velocity: complex) -> None:
        self._velocity, self._gain = velocity, 0.0

    def most_speed(self, command: Command) -> float:
        """For this command. Only the part of the last output that points the same way counts."""
        if self._acceleration is None or not command.drives:
            return math.inf
        along = (self._velocity * (command.velocity / command.speed).conjugate()).real
        return max(along, 0.0) + self._gain
