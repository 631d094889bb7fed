"""The interface of a source."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from deepdecs_ros.mobile.detections import Detections
from deepdecs_ros.mobile.following import DetectionFollower, Follower
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.poses import Pose
from deepdecs_ros.mobile.scenes import Points
from deepdecs_ros.mobile.sources.cdr import Wire
from deepdecs_ros.mobile.sources.selection import Selection
from deepdecs_ros.mobile.world import World


class Source(ABC):
    """Reads the messages of one topic. It asks only for their fields, so rclpy's and a bag's serve alike."""

    #: The message types, by their full names.
    TYPES: ClassVar[tuple[str, ...]]
    #: Where the features node listens.
    TOPIC: ClassVar[str]
    #: The fields of each type, and of its parts, unless ROS itself comes with them.
    DEFINITIONS: ClassVar[Mapping[str, str]] = {}
    #: Whether it has no other way to say that nobody is there than to place someone far off.
    FAR_MEANS_NOBODY: ClassVar[bool] = False
    #: Whether it has `read_wire`.
    READS_WIRE: ClassVar[bool] = False

    def __init__(self, selection: Selection | None = None) -> None:
        self.selection = selection or Selection()

    @abstractmethod
    def read(self, message: Any) -> Detections:
        """Raises InputError if the message does not say clearly where people are."""

    def read_wire(self, wire: Wire) -> Detections:
        """As `read`, but much faster for a large message. Raises one of `MISREAD` if it is laid out otherwise."""
        raise NotImplementedError

    def is_empty(self, detections: Detections) -> bool:
        return not len(detections.points)

    def follower(self, world: World) -> Follower:
        """A new one, for one sensor of a robot that brakes."""
        return DetectionFollower(world)

    def readings(self, detections: Detections, pose: Pose, robot: Motion) -> Any:
        """What that follower takes, for one scene. `pose` is that of the detections' frame in the fixed one."""
        points = pose.apply(detections.points)
        return Points(np.zeros(len(points), dtype=np.int64), points[:, 0] + 1j * points[:, 1])

    def breaches(self) -> list[str]:
        """Each way in which its messages show a sensor that is worse than the study's."""
        return []


def xyz(point: Any) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def numbered(names: Sequence[str]) -> list[int] | None:
    """Ids from names, if everyone has one."""
    return [zlib.crc32(name.encode()) for name in names] if all(names) else None
