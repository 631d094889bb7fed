"""From a sensor_msgs/LaserScan to a scan in the fixed frame. rclpy's messages and a bag's serve alike."""

import math
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.poses import Pose

MAX_BEAMS = 20_000
_MOST_TILT = math.radians(10)
#: A range this many metres short of `range_max` is none, as some drivers send for a beam that meets nothing.
_AT_THE_LIMIT = 1e-3
_SPAN_VARIES, _STEP_VARIES = 0.05, 0.3
_FURTHEST, _LONGEST_SWEEP = 1000.0, 0.5


class Beams(NamedTuple):
    """One scan in the lidar's own frame."""

    ranges: Array  # (beams,) as in `Scans`
    first_angle: float
    step: float  # above 0: a scan that went clockwise is turned round
    range_max: float
    sweep: float
    invalid: int  # beams that are NaN or under range_min

    @classmethod
    def of(cls, message: Any) -> "Beams":
        """As in REP 117, +inf is nothing in range, and -inf something too close."""
        ranges, step = np.array(message.ranges, dtype=np.float32), float(message.angle_increment)
        if not 2 <= len(ranges) <= MAX_BEAMS:
            raise InputError(f"the scan has {len(ranges):,} ranges; it needs from 2 to {MAX_BEAMS:,}")
        span = step * (len(ranges) - 1)
        if not (abs(step) > 1e-6 and abs(span) <= 1.1 * math.tau and abs(message.angle_min) <= 2 * math.tau):
            raise InputError(
                f"the scan's {len(ranges):,} ranges, from an angle_min of {message.angle_min:g} in steps of {step:g}, "
                "do not fit one turn; the angles must be in radians"
            )
        if not message.range_max > max(message.range_min, 0):
            raise InputError(f"the scan's range_max is {message.range_max:g}, and its range_min {message.range_min:g}")
        range_max = min(float(message.range_max), _FURTHEST)
        range_min, is_too_close = max(message.range_min, 1e-6), ranges == -np.inf
        invalid = len(ranges) - int(np.count_nonzero(ranges >= range_min))
        _fill_lost_beams(ranges)
        ranges[~(ranges >= range_min) | (ranges > range_max - _AT_THE_LIMIT)] = np.inf
        ranges[is_too_close] = range_min
        sweep = abs(message.time_increment) * len(ranges)
        rest = (abs(step), range_max, sweep if sweep < _LONGEST_SWEEP else 0.0, invalid)
        return cls(ranges, message.angle_min, *rest) if step > 0 else cls(ranges[::-1], message.angle_min + span, *rest)

    def resembles(self, other: "Beams") -> bool:
        """Whether the two can be turns of one lidar, set up in one way."""
        spans, steps = (len(self.ranges) * self.step, len(other.ranges) * other.step), (self.step, other.step)
        return math.isclose(*spans, rel_tol=_SPAN_VARIES) and math.isclose(*steps, rel_tol=_STEP_VARIES)

    def like(self, other: "Beams") -> "Beams":
        """With the beams of `other`. Some lidars send a few more or fewer in each turn."""
        if (len(self.ranges), self.step) == (len(other.ranges), other.step):
            return self
        nearest = np.rint(np.arange(len(other.ranges)) * other.step / self.step).astype(np.int64)
        ranges = np.append(self.ranges, np.float32(0))[np.minimum(nearest, len(self.ranges))]
        return self._replace(ranges=ranges, step=other.step)

    def placed(self, pose: Pose) -> Scans:
        """As one scene. `pose` is the lidar's in the fixed frame."""
        (x_x, _, _), (x_y, _, _), (_, _, upright) = pose.rotation.tolist()
        if abs(upright) < math.cos(_MOST_TILT):
            tilt = math.degrees(math.acos(abs(upright)))
            raise InputError(f"the lidar is tilted by {tilt:.0f}°; it must be level, either way up")
        ranges, first_angle = self.ranges, self.first_angle
        if upright < 0:
            ranges, first_angle = ranges[::-1], -first_angle - self.step * (len(ranges) - 1)
        origins, first_angles = (
            np.array([complex(*pose.translation[:2])]),
            np.array([math.atan2(x_y, x_x) + first_angle]),
        )
        return Scans(ranges[None].copy(), origins, first_angles, self.step, self.range_max, self.sweep)


def _fill_lost_beams(ranges: Array) -> None:
    """A NaN takes the range of the beam beside it, so that stray losses neither break up a leg nor pass for a gap."""
    if np.isnan(ranges).any():
        for lost, beside in ((ranges[1:], ranges[:-1]), (ranges[:-1], ranges[1:])):
            lost[:] = np.where(np.isnan(lost) & np.isfinite(beside), beside, lost)
