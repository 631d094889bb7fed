"""Odometry that contradicts itself."""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from deepdecs_ros.mobile.odometry import MAX_GAP_SECONDS, Motion
from deepdecs_ros.stamps import SECOND

#: In m/s and rad/s. Below them, a twist may be the noise of a robot that stands.
SLOW, SLOW_TURN = 0.03, 0.1
#: Some drivers publish more often than they measure, so a few repeats are no fault.
_REPEATS, _FROZEN_SECONDS = 3, 0.35
#: A fault stops the robot, which hides the sign of it. So the robot tries again after this long.
_RETRY_SECONDS = 5.0
#: Twist and poses are compared over intervals this long. So many in a row must differ, so a jump of the pose does not.
_INTERVAL_SECONDS, _INTERVALS = 0.19, 3
#: The twist may lead the poses by this many intervals, and lag by that many.
_LEAD, _LAG = 1, 2
#: By how much x, y and the turn rate may differ, in m/s and rad/s, and by which share of the larger.
_TWIST_TOLERANCE, _TWIST_SHARE = np.array([0.08, 0.08, 0.25]), 0.3
#: A base frame this many metres off the axle moves sideways in a turn, which a differential drive's twist omits.
_AXLE_OFFSET = 0.3
#: The least jump of a pose, in metres or radians: if the topic has several publishers, and if it has one.
_SHARED_JUMP, _LONE_JUMP = 0.04, 0.2
#: So many jumps to and fro, each within these seconds of the last, come from two sources.
_JUMPS, _JUMP_SECONDS = 3, 1.5


class OdometryChecks:
    """Notices odometry that is frozen, that comes from two sources, or whose twist contradicts its poses."""

    def __init__(self) -> None:
        self._last: Motion | None = None
        self._twist = _TwistCheck()
        self._is_frozen, self._moving_since, self._repeats, self._frozen_at = False, 0, 0, 0
        self._jump, self._jumps, self._jumped_at = np.zeros(3), 0, 0

    @property
    def fault(self) -> str:
        if self._is_frozen:
            return "odom is frozen: it gives a velocity, and the same pose again and again"
        if self._jumps >= _JUMPS:
            return "odom jumps to and fro between two poses: more than one node publishes on it; stop all but one"
        return self._twist.fault

    def checked(self, motion: Motion, publishers: int = 1) -> Motion:
        """The motion to go by. A twist that has contradicted the poses is replaced by theirs until the two agree."""
        last, self._last = self._last, motion
        seconds = (motion.stamp - last.stamp) / SECOND if last else math.inf
        if abs(motion.stamp - self._jumped_at) > _JUMP_SECONDS * SECOND:
            self._jumps = 0
        self._check_frozen(last, motion, seconds)
        if last and abs(seconds) <= MAX_GAP_SECONDS:
            self._check_jump(last, motion, seconds, _SHARED_JUMP if publishers > 1 else _LONE_JUMP)
        return self._twist.checked(motion, follows_on=0 <= seconds <= MAX_GAP_SECONDS and not self._is_frozen)

    def _check_frozen(self, last: Motion | None, motion: Motion, seconds: float) -> None:
        """A robot that stands, or is held, gives no velocity."""
        if last is None or (motion.position, motion.heading) != (last.position, last.heading):
            self._is_frozen, self._moving_since, self._repeats = False, motion.stamp, 0
            return
        is_moving = math.hypot(motion.velocity.real, motion.velocity.imag) > SLOW or abs(motion.turn_rate) > SLOW_TURN
        if not (0 <= seconds <= MAX_GAP_SECONDS and is_moving):
            self._moving_since, self._repeats = motion.stamp, 0
        elif seconds:
            self._repeats += 1
        if self._repeats >= _REPEATS and motion.stamp - self._moving_since >= _FROZEN_SECONDS * SECOND:
            self._is_frozen, self._frozen_at = True, motion.stamp
        elif abs(motion.stamp - self._frozen_at) > _RETRY_SECONDS * SECOND:
            self._is_frozen = False

    def _check_jump(self, last: Motion, motion: Motion, seconds: float, least: float) -> None:
        """A relocalisation jumps once, and an outlier twice."""
        moved = motion.position - last.position - motion.velocity * cmath.exp(1j * motion.heading) * seconds
        turned = (motion.heading - last.heading - motion.turn_rate * seconds + math.pi) % math.tau - math.pi
        size = math.hypot(moved.real, moved.imag, turned)
        if least < size < math.inf:
            jump = np.array([moved.real, moved.imag, turned]) / size
            if jump @ self._jump < -1 / 2:
                self._jumps += 1
            elif self._jumps < _JUMPS:
                self._jumps = 1
            else:
                return
            self._jump, self._jumped_at = jump, motion.stamp


class _Interval(NamedTuple):
    """Each field has x, y and turn rate in the robot's frame."""

    by_poses: list[float]
    lowest: list[float]  # of the twists
    highest: list[float]

    @property
    def clearly_agrees(self) -> bool:
        axes = zip(*self, _TWIST_TOLERANCE.tolist(), strict=True)
        return all(low - tolerance <= value <= high + tolerance for value, low, high, tolerance in axes)


class _TwistCheck:
    """The linear or angular part of a twist is checked once it has been other than zero."""

    def __init__(self) -> None:
        self.fault = ""
        self._motions: list[Motion] = []  # of the current interval
        self._intervals: deque[_Interval] = deque(maxlen=_LEAD + _INTERVALS + _LAG)
        self._is_given = np.zeros(3, dtype=bool)
        self._is_wrong = np.zeros(3, dtype=bool)
        self._failed_at = 0

    def checked(self, motion: Motion, *, follows_on: bool) -> Motion:
        if not follows_on:
            self._motions.clear()
            self._intervals.clear()
        if self._motions and self._motions[-1].stamp == motion.stamp:
            self._motions.pop()
        self._motions.append(motion)
        if abs(motion.stamp - self._failed_at) > _RETRY_SECONDS * SECOND:
            self.fault = ""
        if motion.stamp - self._motions[0].stamp >= _INTERVAL_SECONDS * SECOND:
            self._end_interval()
            # All of the intervals must differ for a fault, so one that agrees spares the comparison.
            if len(self._intervals) == self._intervals.maxlen and (
                self._is_wrong.any() or not self._intervals[_LEAD].clearly_agrees
            ):
                with np.errstate(all="ignore"):  # NaN and infinity are refused where the motion is used
                    self._compare(motion.stamp)
        if not (self._intervals and np.count_nonzero(self._is_wrong)):
            return motion
        x, y, turn_rate = self._intervals[-1].by_poses
        return motion._replace(velocity=complex(x, y), turn_rate=turn_rate)

    def _end_interval(self) -> None:
        first, last = self._motions[0], self._motions[-1]
        turned = (last.heading - first.heading + math.pi) % math.tau - math.pi
        moved = (last.position - first.position) * cmath.exp(-1j * (first.heading + turned / 2))
        by_poses = [float(one) * SECOND / (last.stamp - first.stamp) for one in (moved.real, moved.imag, turned)]
        twists = list(
            zip(*((one.velocity.real, one.velocity.imag, one.turn_rate) for one in self._motions), strict=True)
        )
        is_linear = any(twists[0]) or any(twists[1])
        self._is_given |= [is_linear, is_linear, any(twists[2])]
        twists = [(math.nan,) if math.isnan(sum(axis)) else axis for axis in twists]  # min() would skip a NaN
        self._intervals.append(_Interval(by_poses, list(map(min, twists)), list(map(max, twists))))
        self._motions = [last]

    def _compare(self, stamp: int) -> None:
        by_poses, lowest, highest = np.array(self._intervals).transpose(1, 0, 2)
        by_poses = by_poses[_LEAD : _LEAD + _INTERVALS]
        nearest = np.clip(by_poses, lowest.min(axis=0), highest.max(axis=0))
        tolerances = _TWIST_TOLERANCE + _TWIST_SHARE * np.maximum(np.abs(by_poses), np.abs(nearest))
        tolerances[:, 1] += _AXLE_OFFSET * np.abs(by_poses[:, 2])
        errors = (by_poses - nearest) / tolerances
        differs = self._is_given & ((errors > 1).all(axis=0) | (errors < -1).all(axis=0))
        # Any twist fits a robot that stands, so only one that moves can clear it.
        agrees = (np.abs(by_poses - (lowest + highest)[_LEAD : _LEAD + _INTERVALS] / 2) < tolerances).all(axis=0)
        self._is_wrong = differs | (self._is_wrong & ~(agrees & (np.abs(by_poses) > 2 * _TWIST_TOLERANCE).all(axis=0)))
        if differs.any():
            axis = int(differs.argmax())
            self._failed_at, name = stamp, ("linear.x", "linear.y", "angular.z")[axis]
            self.fault = (
                f"odom's twist contradicts its poses: {name} is {nearest[-1, axis]:.2f} where they give "
                f"{by_poses[-1, axis]:.2f}; it must be in m/s and rad/s, in the child frame"
            )
        elif not self._is_wrong.any():
            self.fault = ""
