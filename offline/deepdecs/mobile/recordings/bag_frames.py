"""Where a bag's frames lay at each time, as tf2 would say: from /tf, /tf_static and the robot's odometry."""

from array import array
from collections import deque
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepdecs.io.bags import stamp_seconds
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.detections import frame_of

#: A moving frame is unknown where its poses are further apart than this, and than three of their usual periods.
_LONGEST_GAP_SECONDS = 1.0
#: Before its first pose and after its last, a frame is taken to be there for this long.
_SLACK_SECONDS = 0.01
#: A frame that strays less than this, in metres and in the parts of its quaternion, stands still.
_STILL = 1e-3


class Link:
    """The poses of the frame `child` in the frame `parent`, over time."""

    def __init__(self, parent: str, child: str) -> None:
        self.parent, self.child = parent, child
        self._rows = array("d")  # time, x, y, z and the quaternion's x, y, z, w, end to end

    def add(self, time: float, position: Any, turn: Any) -> None:
        self._rows.extend((time, position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w))

    def fix(self, position: Array, quaternion: Array) -> "Link":
        """Make it a link that never moves."""
        self._rows = array("d", [0, *position, *quaternion])
        return self

    @property
    def poses(self) -> Array:
        """(poses, 8) in order of time. Those that hold NaN or no rotation are left out."""
        rows = np.array(self._rows).reshape(-1, 8)
        rows = rows[(np.abs(rows) < 1e12).all(axis=1)]
        rows[np.linalg.norm(rows[:, 4:], axis=1) < 1e-6, 7] = 1  # a quaternion that was never filled in
        return np.asarray(rows[np.unique(rows[:, 0], return_index=True)[1]])

    @property
    def travel(self) -> float:
        """How far the child gets from where it began, in metres or in the parts of its quaternion."""
        poses = self.poses[:, 1:]
        return float(np.abs(poses - poses[:1]).max(initial=0))

    def carry(self, times: Array, points: Array, *, upwards: bool) -> Array:
        """`points` (n, 3) at `times` (n,), from the child into the parent or back. NaN where the pose is unknown."""
        poses = self.poses
        if not len(poses):
            return np.full_like(points, np.nan)
        if self.travel < _STILL:
            pose, known = np.tile(poses[0], (len(times), 1)), np.ones(len(times), dtype=bool)
        else:
            pose, known = _between(poses, times)
        shift, rotation = pose[:, 1:4], Rotation.from_quat(pose[:, 4:])
        carried = rotation.apply(points) + shift if upwards else rotation.inv().apply(points - shift)
        return np.where(known[:, None], carried, np.nan)


def _between(poses: Array, times: Array) -> tuple[Array, Array]:
    """The poses (n, 8) at `times`, each between its two neighbours, and whether those are near enough (n,)."""
    stamps = poses[:, 0]
    following = np.clip(np.searchsorted(stamps, times), 1, len(stamps) - 1)
    before, after = poses[following - 1], poses[following]
    # q and -q are one rotation; the short way round is between the two that are alike.
    after[(before[:, 4:] * after[:, 4:]).sum(axis=1) < 0, 4:] *= -1
    gap = after[:, 0] - before[:, 0]
    share = np.clip((times - before[:, 0]) / gap, 0, 1)
    nearest = np.minimum(np.abs(times - before[:, 0]), np.abs(times - after[:, 0]))
    bridged = (share > 0) & (share < 1) & (gap <= max(_LONGEST_GAP_SECONDS, 3 * np.median(np.diff(stamps))))
    return before + share[:, None] * (after - before), bridged | (nearest <= _SLACK_SECONDS)


class BagFrames:
    """A forest of links. A way between two frames may run up and down it."""

    def __init__(self) -> None:
        self.links: dict[tuple[str, str], Link] = {}

    def add_tf(self, message: Any, *, static: bool) -> None:
        """From a tf2_msgs/TFMessage. Of a static link, the last word counts."""
        for stamped in message.transforms:
            names = frame_of(stamped.header), stamped.child_frame_id.lstrip("/")
            if static or names not in self.links:
                self.links[names] = Link(*names)
            transform = stamped.transform
            self.links[names].add(stamp_seconds(stamped.header.stamp), transform.translation, transform.rotation)

    def join(self, link: Link) -> None:
        """Add a link, unless its frames are joined already."""
        if link.parent not in self.ways_from(link.child):
            self.links[link.parent, link.child] = link

    def ways_from(self, start: str) -> dict[str, list[tuple[Link, bool]]]:
        """Each frame that can be reached, nearest first, with the links on the way and whether each is gone up."""
        ways: dict[str, list[tuple[Link, bool]]] = {start: []}
        waiting = deque([start])
        while waiting:
            frame = waiting.popleft()
            for link in self.links.values():
                for near, far, upwards in ((link.child, link.parent, True), (link.parent, link.child, False)):
                    if near == frame and far not in ways:
                        ways[far] = [*ways[frame], (link, upwards)]
                        waiting.append(far)
        return ways

    def carry(self, times: Array, points: Array, start: str, end: str) -> Array:
        """`points` (n, 3) at `times` (n,) from one frame into another. NaN where a pose on the way is unknown."""
        for link, upwards in self.ways_from(start)[end]:
            points = link.carry(times, points, upwards=upwards)
        return points
