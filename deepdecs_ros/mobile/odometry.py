"""Poses, and where the robot was when a detection was made, which is some time before the detection arrives."""

import bisect
import cmath
import math
from abc import ABC, abstractmethod
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.stamps import SECOND, stamp_in


class Pose(NamedTuple):
    """Of a frame in its parent."""

    rotation: Array  # (3, 3)
    translation: Array  # (3,)

    @classmethod
    def of(cls, position: Any, orientation: Any) -> "Pose":
        """From a message's point and quaternion. A quaternion of zeros is no rotation, as in RViz."""
        x, y, z, w = orientation.x, orientation.y, orientation.z, orientation.w
        if not math.isfinite(position.x + position.y + position.z + x + y + z + w):
            raise InputError("a pose holds NaN or infinity")
        # Rodrigues' formula for a quaternion of any length. `cross` takes v to (x, y, z) × v.
        cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        squared_length = x * x + y * y + z * z + w * w or 1.0
        rotation = np.eye(3) + 2 * (w * cross + cross @ cross) / squared_length
        return cls(rotation, np.array([position.x, position.y, position.z]))

    @classmethod
    def from_angles(cls, x: float, y: float, z: float, roll: float, pitch: float, yaw: float) -> "Pose":
        """As in a URDF's origin: turned about the fixed x, then y, then z."""
        rotation = np.eye(3)
        for angle, (first, second) in ((roll, (1, 2)), (pitch, (2, 0)), (yaw, (0, 1))):
            turn = np.eye(3)
            turn[first, first] = turn[second, second] = math.cos(angle)
            turn[second, first], turn[first, second] = math.sin(angle), -math.sin(angle)
            rotation = turn @ rotation
        return cls(rotation, np.array([x, y, z], dtype=float))

    @classmethod
    def in_plane(cls, position: complex, heading: float) -> "Pose":
        cosine, sine = math.cos(heading), math.sin(heading)
        rotation = np.array([[cosine, -sine, 0.0], [sine, cosine, 0.0], [0.0, 0.0, 1.0]])
        return cls(rotation, np.array([position.real, position.imag, 0.0]))

    def then(self, child: "Pose") -> "Pose":
        """The pose of a frame that lies at `child` in this one."""
        return Pose(self.rotation @ child.rotation, self.apply(child.translation))

    def apply(self, points: Array) -> Array:
        """(n, 3) in this frame → (n, 3) in its parent."""
        return np.asarray(points @ self.rotation.T + self.translation)


_KEPT_SECONDS = 3.0
_MAX_KEPT = 3000
#: The path between two reports that are further apart than this is not known.
MAX_GAP_SECONDS = 0.5


class Motion(NamedTuple):
    """A body in a fixed frame. Points and vectors in the plane are complex numbers."""

    stamp: int
    position: complex
    heading: float
    velocity: complex = 0j  # in the body's own frame, as odometry gives it
    turn_rate: float = 0.0

    @classmethod
    def of(cls, odometry: Any) -> "Motion":
        """From a nav_msgs/Odometry, flattened into the plane. A quaternion of zeros gives no heading, and so a NaN."""
        pose, twist = odometry.pose.pose, odometry.twist.twist
        q = pose.orientation
        # Of the yaw. Both are scaled by the quaternion's squared length, which therefore need not be 1.
        sine, cosine = 2 * (q.w * q.z + q.x * q.y), q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z
        heading = math.atan2(sine, cosine) if sine or cosine else math.nan
        position, velocity = complex(pose.position.x, pose.position.y), complex(twist.linear.x, twist.linear.y)
        return cls(stamp_in(odometry.header), position, heading, velocity, twist.angular.z)


_ORIGIN = Pose.in_plane(0j, 0.0)


class Frames(ABC):
    """`fixed` and `base` are the two frames that odometry names. `mounted` gives others by their pose on the base."""

    def __init__(self, mounted: dict[str, Pose]) -> None:
        self._mounted, self._has_names = mounted, False
        self.fixed = self.base = ""

    def take_names(self, odometry: Any) -> str:
        """From a nav_msgs/Odometry. Returns a fault if its fixed frame has changed."""
        earlier, had_names, self._has_names = self.fixed, self._has_names, True
        self.fixed, self.base = odometry.header.frame_id.lstrip("/"), odometry.child_frame_id.lstrip("/")
        has_changed = had_names and earlier != self.fixed
        return f"odom changed its frame from '{earlier}' to '{self.fixed}'" if has_changed else ""

    def locate(self, frame: str, robot: Motion) -> Pose:
        """The pose of `frame` in the fixed frame, which is also what no name means. `robot` gives the time."""
        if frame in (self.fixed, ""):
            return _ORIGIN
        base = Pose.in_plane(robot.position, robot.heading)
        if frame in self._mounted:
            return base.then(self._mounted[frame])
        if frame == self.base:
            return base
        parent, pose = self.look_up(frame, robot.stamp)
        return base.then(pose) if parent == self.base else pose

    @abstractmethod
    def look_up(self, frame: str, stamp: int) -> tuple[str, Pose]:
        """The base or the fixed frame, and the pose of `frame` in it."""


class Odometer:
    """The robot's last few seconds. Its newest motion is carried forward by at most `lookahead` seconds."""

    def __init__(self, lookahead: float) -> None:
        self._lookahead = lookahead
        self._motions: deque[Motion] = deque(maxlen=_MAX_KEPT)

    @property
    def newest(self) -> int | None:
        """The stamp of the last motion that was added."""
        return self._motions[-1].stamp if self._motions else None

    def clear(self) -> None:
        self._motions.clear()

    def add(self, motion: Motion) -> None:
        """If time has gone back, all that came before is forgotten."""
        motions = self._motions
        if motions and motion.stamp < motions[-1].stamp:
            motions.clear()
        elif motions and motion.stamp == motions[-1].stamp:
            motions.pop()
        motions.append(motion)
        while motion.stamp - motions[0].stamp > _KEPT_SECONDS * SECOND:
            motions.popleft()

    def at(self, stamp: int) -> Motion | None:
        """None while odometry of that time may still come."""
        motions = self._motions
        if not motions or stamp - motions[-1].stamp > self._lookahead * SECOND:
            return None
        following = bisect.bisect_left(motions, stamp, key=lambda motion: motion.stamp)
        if following == len(motions) or motions[following].stamp == stamp:
            return _extrapolated(motions[min(following, len(motions) - 1)], stamp)
        if following and motions[following].stamp - motions[following - 1].stamp <= MAX_GAP_SECONDS * SECOND:
            return _between(motions[following - 1], motions[following], stamp)
        age = (motions[-1].stamp - stamp) / SECOND
        raise InputError(f"there is no odom for the time of the detections, {age:.3g} s before the newest")


class Speedometer:
    """Odometry that has never given a velocity, or a turn rate, gets it from its poses."""

    def __init__(self) -> None:
        self._last: Motion | None = None
        self._gives_velocity = self._gives_turn_rate = False

    def with_twist(self, robot: Motion) -> Motion:
        last, self._last = self._last, robot
        self._gives_velocity |= robot.velocity != 0
        self._gives_turn_rate |= robot.turn_rate != 0
        if last is None or not 0 < (seconds := (robot.stamp - last.stamp) / SECOND) <= MAX_GAP_SECONDS:
            return robot
        velocity = (robot.position - last.position) * cmath.rect(1 / seconds, -robot.heading)
        turn_rate = math.remainder(robot.heading - last.heading, math.tau) / seconds
        return robot._replace(
            velocity=robot.velocity if self._gives_velocity else velocity,
            turn_rate=robot.turn_rate if self._gives_turn_rate else turn_rate,
        )


def _check_finite(*motions: Motion) -> None:
    if not all(cmath.isfinite(field) for motion in motions for field in motion):
        raise InputError("the odometry holds NaN or infinity")


def _extrapolated(motion: Motion, stamp: int) -> Motion:
    _check_finite(motion)
    seconds = (stamp - motion.stamp) / SECOND
    position = motion.position + motion.velocity * cmath.rect(seconds, motion.heading)
    return motion._replace(stamp=stamp, position=position, heading=motion.heading + motion.turn_rate * seconds)


def _between(before: Motion, after: Motion, stamp: int) -> Motion:
    _check_finite(before, after)
    share = (stamp - before.stamp) / (after.stamp - before.stamp)
    position = before.position + share * (after.position - before.position)
    heading = before.heading + share * math.remainder(after.heading - before.heading, math.tau)
    return after._replace(stamp=stamp, position=position, heading=heading)
