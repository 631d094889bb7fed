"""One lidar on a live robot: its scans are placed, rid of the robot's own body, and checked."""

import numpy as np

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.message import Beams
from deepdecs_ros.mobile.lidar.pieces import cut
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.poses import Pose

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
