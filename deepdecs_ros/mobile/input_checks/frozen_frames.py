"""A detector that goes on sending an old frame under new stamps."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.stamps import SECOND

#: Metres within which two coordinates are one, and within which a walk is straight and even.
_EQUAL, _EVEN = 1e-9, 1e-4
#: No further than this does someone come between two frames.
_STRIDE = 0.5
#: Seconds that a run must last, in a frame that moves with the robot and in one that does not.
_CARRIED_SECONDS, _STANDING_SECONDS = 0.25, 0.95
#: Within the last second, a moving robot has come this many metres, or turned by this many radians.
_MOVED, _TURNED = 0.05, 0.15
_FRAMES_BEFORE, _MAX_FRAMES = 8, 256


class _Seen(NamedTuple):
    robot: Motion
    positions: Array  # (people,) in the fixed frame


class FrozenFrames:
    """Notices a detector that repeats its last frame under fresh stamps.

    Equal frames alone prove nothing: in a simulator without noise, someone may stand or keep pace with the robot.
    So a run of equal frames is a fault only while the robot moves, and only if its people did what people cannot.

    - In a frame on the robot, repeated people are carried along. A real escort walks as they did before,
      whereas these take on the robot's velocity from one frame to the next, and then copy each change of it.
    - In a fixed frame, repeated people stand. That tells only if the detector had noise, and the study's `is_noisy`.
    """

    def __init__(self, *, is_noisy: bool) -> None:
        self._is_noisy = is_noisy
        self._points = np.zeros((0, 3))
        self._latest: deque[_Seen] = deque(maxlen=_FRAMES_BEFORE)
        self._before: list[_Seen] = []  # up to the first frame of the run
        self._run: deque[Motion] = deque(maxlen=_MAX_FRAMES)  # the robot in the run's last second
        self._began = self._empty_frames = 0
        self._jerked = self._is_frozen = False

    def is_frozen(self, robot: Motion, points: Array, positions: Array) -> bool:
        """`points` (n, 3) are as the message has them, and `positions` (n,) are in the fixed frame.

        Once frozen, it stays so until a frame differs, also after the robot has stopped.
        """
        if not len(points):
            # One empty frame may be a wipe, which some detectors send before every frame.
            self._empty_frames += 1
            if self._empty_frames > 1:
                self._points, self._is_frozen = points, False
            return self._is_frozen
        self._empty_frames = 0

        is_equal = points.shape == self._points.shape and np.abs(points - self._points).max() <= _EQUAL
        gap = robot.stamp - self._latest[-1].robot.stamp if self._latest else math.inf
        if gap == 0:
            return self._is_frozen and is_equal
        if not 0 < gap <= SECOND:
            self._latest.clear()
        self._latest.append(_Seen(robot, positions))
        if is_equal and len(self._latest) > 1:
            self._is_frozen = self._is_frozen or self._continue_run(robot)
        else:
            self._is_frozen &= is_equal
            self._begin_run(robot, points)
        return self._is_frozen

    def _begin_run(self, robot: Motion, points: Array) -> None:
        self._points, self._before, self._began, self._jerked = points, list(self._latest), robot.stamp, False
        self._run.clear()
        self._run.append(robot)

    def _continue_run(self, robot: Motion) -> bool:
        """Whether the run now shows that the detector is frozen."""
        self._run.append(robot)
        while robot.stamp - self._run[0].stamp > SECOND:
            self._run.popleft()
        latest, seconds = list(self._latest), (robot.stamp - self._began) / SECOND
        if np.abs(latest[-1].positions - latest[-2].positions).max() <= _EQUAL:
            return seconds >= _STANDING_SECONDS and self._has_moved() and self._had_noise()
        self._jerked |= len(latest) > 2 and not _is_even(*latest[-3:])
        return seconds >= _CARRIED_SECONDS and self._jerked and self._has_moved() and not self._is_scripted()

    def _has_moved(self) -> bool:
        first, last = self._run[0], self._run[-1]
        turned = abs(math.remainder(last.heading - first.heading, math.tau))
        return abs(last.position - first.position) >= _MOVED or turned >= _TURNED

    def _had_noise(self) -> bool:
        """Whether nobody's path was even at any time just before the run."""
        before = self._before
        if not self._is_noisy or len(before) < _FRAMES_BEFORE:
            return False
        return not any(_is_even(first, middle, last) for (first, middle), (_, last) in pairwise(pairwise(before)))

    def _is_scripted(self) -> bool:
        """A simulator's escort: there from the start, and a whole number of centimetres from the robot."""
        centimetres = 100 * self._points
        return len(self._before) == 1 and bool(np.abs(centimetres - centimetres.round()).max() <= 100 * _EQUAL)


def _is_even(first: _Seen, middle: _Seen, last: _Seen) -> bool:
    """Whether everyone who is in all three frames keeps their velocity."""
    now = last.positions
    then = _nearest(middle.positions, now)
    ratio = (middle.robot.stamp - first.robot.stamp) / (last.robot.stamp - middle.robot.stamp)
    expected = then - (now - then) * ratio
    errors = np.abs(_nearest(first.positions, expected) - expected)
    in_all = (np.abs(now - then) <= _STRIDE) & (errors <= _STRIDE)
    return bool(in_all.any() and errors[in_all].max() <= _EVEN)


def _nearest(candidates: Array, places: Array) -> Array:
    return np.asarray(candidates[np.abs(places[:, None] - candidates).argmin(axis=1)])
