"""Everyone whom one message lists, whichever detector sent it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.driver import Beams


class Detections(NamedTuple):
    """Each message is taken to list everyone whom its sensor sees at its time."""

    stamp: int | None  # nanoseconds; None if the message has none, like an empty MarkerArray
    frame: str
    points: Array  # (people, 3) in `frame`. A camera's frame has the distance in z
    ids: Array | None  # (people,) distinct integers; None unless the message says who everyone is
    beams: Beams | None = None  # a lidar's, which lists nobody

    @classmethod
    def of(cls, header: Any, places: Sequence[Sequence[float]] | Array, ids: Sequence[int] | None) -> "Detections":
        """From a message's header and each person's x, y and z."""
        return cls.checked(nanoseconds(header.stamp), frame_of(header), places, ids)

    @classmethod
    def checked(
        cls, stamp: int, frame: str, places: Sequence[Sequence[float]] | Array, ids: Sequence[int] | None
    ) -> "Detections":
        """A stamp of zero is none."""
        points = np.array(places, dtype=float).reshape(-1, 3)
        if not np.isfinite(points).all():
            raise InputError("a detection holds NaN or infinity")
        # An id that two people share is a class or a default, and says nothing of who is who.
        identities = np.array(ids, dtype=np.int64) if ids is not None and len(set(ids)) == len(ids) else None
        return cls(stamp or None, frame, points, identities)

    @property
    def positions(self) -> Array:
        """(people,) x + iy, for a frame whose z points up."""
        return np.asarray(self.points[:, 0] + 1j * self.points[:, 1])


def nanoseconds(time: Any) -> int:
    """Of a builtin_interfaces/Time. Seconds since 1970 as a float would be good to only 0.2 µs."""
    return int(time.sec) * 1_000_000_000 + int(time.nanosec)


def frame_of(header: Any) -> str:
    """Without the leading slash that drivers ported from ROS 1 still send."""
    return str(header.frame_id).lstrip("/")
