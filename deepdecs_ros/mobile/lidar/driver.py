"""From a sensor_msgs/LaserScan to a scan in the fixed frame. rclpy's messages and a bag's serve alike."""

import math
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.scan import Scans, cut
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


#: A scan is of no use past this share of beams that are invalid, or that the robot's own body stops.
MOST_INVALID, _MOST_BLOCKED = 0.55, 0.8
#: Seconds of equal scans that make a fault: of a lidar that has shown noise, and of one that the robot has moved.
_NOISY_SECONDS, _MOVED_SECONDS = 0.45, 0.25
#: A lidar has noise if, while it stands, this many returns and this share of all change against their neighbours.
_NOISY_RETURNS, _NOISY_SHARE = 10, 0.15
#: A moved lidar contradicts itself if this share of its returns are further than these metres from where they were.
_MISPLACED_SHARE, _MISPLACED_METRES = 0.1, 0.02


class Lidar:
    """`radius` is the robot's."""

    def __init__(self, radius: float) -> None:
        self._radius = radius
        self._first: Beams | None = None
        self._repeated: tuple[float, Beams, Scans] | None = None  # the first of the latest run of equal scans
        self._is_noisy = self._is_frozen = False

    def scans(self, time: float, beams: Beams, pose: Pose, robot: complex) -> Scans:
        """`pose` and the `robot`'s centre are in the fixed frame. Raises InputError if the scan cannot be trusted."""
        if beams.invalid > MOST_INVALID * len(beams.ranges):
            raise InputError(
                f"the scan is mostly invalid: {beams.invalid:,} of {len(beams.ranges):,} ranges are NaN or under "
                "range_min. A beam that meets nothing must give +inf"
            )
        if self._first is None or not beams.resembles(self._first):
            self._first, self._repeated = beams, None
        scans = beams.like(self._first).placed(pose)
        self._hide_body(scans, robot)
        if np.count_nonzero(scans.ranges == 0) > _MOST_BLOCKED * scans.beams:
            raise InputError("the scan is mostly invalid: its returns lie within the robot's radius; is it covered?")
        if self._has_frozen(time, beams, scans):
            raise InputError("the scan is frozen: it repeats the same ranges under new stamps")
        return scans

    def _hide_body(self, scans: Scans, robot: complex) -> None:
        offset, ranges = complex(scans.origins[0]) - robot, scans.ranges[0]
        near = np.flatnonzero(ranges < self._radius + abs(offset))
        if len(near):
            points = offset + ranges[near] * np.exp(1j * (scans.first_angles[0] + near * scans.step))
            ranges[near[np.abs(points) < self._radius]] = 0

    def _has_frozen(self, time: float, beams: Beams, scans: Scans) -> bool:
        """Equal scans alone prove nothing: a simulator may have no noise. A fault lasts as long as they do."""
        if self._repeated is None or not np.array_equal(beams.ranges, self._repeated[1].ranges):
            if self._repeated and not self._is_noisy:
                self._is_noisy = _shows_noise(self._repeated[2], scans)
            self._repeated, self._is_frozen = (time, beams, scans), False
        elif not self._is_frozen and np.isfinite(beams.ranges).any():
            seconds, first = abs(time - self._repeated[0]), self._repeated[2]
            self._is_frozen = (self._is_noisy and seconds > _NOISY_SECONDS) or (
                seconds > _MOVED_SECONDS and not scans.stands_as(first) and _contradicts(first, scans)
            )
        return self._is_frozen


def _shows_noise(before: Scans, now: Scans) -> bool:
    """What moves changes neighbouring ranges alike, and noise does not."""
    if not now.stands_as(before):
        return False
    both = np.isfinite(before.ranges) & np.isfinite(now.ranges)
    changes = np.diff(now.ranges[both] - before.ranges[both])
    zigzags = np.count_nonzero((changes[1:] * changes[:-1] < 0) & (np.abs(changes[1:]) < 0.1))
    return bool(zigzags >= max(_NOISY_RETURNS, _NOISY_SHARE * len(changes)))


def _contradicts(before: Scans, now: Scans) -> bool:
    """Whether what `before` showed is not where `now` shows it. Along a bare corridor, equal scans are right."""
    points = cut(before).points
    distances, beams = now.polar(np.zeros(len(points), dtype=np.int64), points)
    in_view = (beams >= 0) & (beams < now.beams - 1) & (distances < now.range_max)
    either_side = now.ranges[0, beams[in_view].astype(np.int64) + np.array([[0], [1]])]
    misplaced = np.maximum(either_side.min(axis=0) - distances[in_view], distances[in_view] - either_side.max(axis=0))
    return bool(np.count_nonzero(misplaced > _MISPLACED_METRES) > _MISPLACED_SHARE * len(misplaced))
