"""The interface of a source."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from deepdecs_ros.people.detections import Detections
from deepdecs_ros.people.sources.selection import Selection


class Source(ABC):
    """Reads the messages of one topic. It asks only for their fields, so rclpy's and a bag's serve alike."""

    #: The message types, by their full names.
    TYPES: ClassVar[tuple[str, ...]]
    #: Where the features node listens.
    TOPIC: ClassVar[str]
    #: The fields of each type, and of its parts, unless ROS itself comes with them.
    DEFINITIONS: ClassVar[Mapping[str, str]] = {}

    def __init__(self, selection: Selection | None = None) -> None:
        self.selection = selection or Selection()

    @abstractmethod
    def read(self, message: Any) -> Detections:
        """Raises InputError if the message does not say clearly where people are."""


def xyz(point: Any) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def numbered(names: Sequence[str]) -> list[int] | None:
    """Ids from names, if everyone has one."""
    return [zlib.crc32(name.encode()) for name in names] if all(names) else None
