"""People as detectors publish them: a PoseArray, a MarkerArray, a Detection3DArray, or one person's Odometry.

Messages are told apart by their fields, so those of rclpy and those read from a bag serve alike. Each message is taken
to list everyone who is seen at its time.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.robot.poses import Pose

# From visualization_msgs/Marker.
_ADD, _DELETE, _DELETE_ALL = 0, 2, 3
_BODIES = (1, 2, 3, 10)  # cube, sphere, cylinder, mesh
_LISTS = (6, 7, 8)  # of cubes, spheres or points
_TEXT = 9


class Detections(NamedTuple):
    """Everyone in one message."""

    stamp: int | None  # nanoseconds; None if the message has none, like an empty MarkerArray
    frame: str
    points: Array  # (people, 3) in `frame`. A camera's frame has the distance in z
    ids: Array | None  # (people,) distinct integers; None unless the message says who everyone is

    @property
    def positions(self) -> Array:
        """(people,) x + iy, for a frame whose z points up."""
        return np.asarray(self.points[:, 0] + 1j * self.points[:, 1])


def detections_from(message: Any) -> Detections:
    """Raises InputError if the message does not say clearly where people are."""
    if hasattr(message, "markers"):
        return _from_markers(message.markers)
    if hasattr(message, "poses"):
        return _checked(message.header, [_xyz(pose.position) for pose in message.poses], None)
    if hasattr(message, "detections"):
        return _from_boxes(message)
    if hasattr(message, "child_frame_id"):
        return _checked(message.header, [_xyz(message.pose.pose.position)], [0])
    raise InputError(f"a {type(message).__name__} is no PoseArray, MarkerArray, Detection3DArray or Odometry")


def nanoseconds(time: Any) -> int:
    """Of a builtin_interfaces/Time. Seconds since 1970 as a float would be good to only 0.2 µs."""
    return int(time.sec) * 1_000_000_000 + int(time.nanosec)


def frame_of(header: Any) -> str:
    """Without the leading slash that drivers ported from ROS 1 still send."""
    return str(header.frame_id).lstrip("/")


def _from_boxes(message: Any) -> Detections:
    boxes = message.detections
    header = boxes[0].header if boxes and not message.header.frame_id else message.header
    points = []
    for box in boxes:
        centre = _xyz(box.bbox.center.position)
        # A detector with no box to give leaves it at zero, and puts the place in its hypothesis.
        points.append(_xyz(box.results[0].pose.pose.position) if box.results and not any(centre) else centre)
    ids = [zlib.crc32(box.id.encode()) for box in boxes]
    return _checked(header, points, ids if all(box.id for box in boxes) else None)


def _from_markers(markers: Sequence[Any]) -> Detections:
    """Solid shapes are people. Labels, arrows and trails are decoration."""
    shown = _left_on_screen(markers)
    solids = [marker for marker in shown if marker.type in _BODIES + _LISTS]
    if not solids and any(marker.type != _TEXT for marker in shown):
        raise InputError("the markers are only lines or arrows; people must be cubes, spheres, cylinders or meshes")
    frames = {frame_of(marker.header) for marker in solids}
    if len(frames) > 1:
        raise InputError(f"the markers of one message are in several frames: {', '.join(sorted(frames))}")
    if not markers:
        return Detections(None, "", np.zeros((0, 3)), np.zeros(0, dtype=np.int64))

    points, ids = [], []
    height_at: dict[tuple[float, float], float] = {}
    for marker in solids:
        if marker.type in _LISTS:
            members = np.array([_xyz(point) for point in marker.points]).reshape(-1, 3)
            points += Pose.of(marker.pose.position, marker.pose.orientation).apply(members).tolist()
            continue
        x, y, z = _xyz(marker.pose.position)
        # A head that is drawn straight above a body is the same person.
        if height_at.setdefault((x, y), z) == z:
            points.append((x, y, z))
            ids.append(_identity(marker))
    newest = max((marker.header for marker in solids or markers), key=lambda header: nanoseconds(header.stamp))
    return _checked(newest, points, ids if len(ids) == len(points) else None)


def _identity(marker: Any) -> int:
    """Namespace and id as one number. It stays below 2⁶², which leaves room for the tracker's own ids."""
    namespace_bits = zlib.crc32(marker.ns.encode()) >> 2
    return (namespace_bits << 32) + int(marker.id)


def _left_on_screen(markers: Sequence[Any]) -> list[Any]:
    """What RViz would show of this message alone, but for one thing: markers that share an id all count."""
    shown: list[Any] = []
    for marker in markers:
        if marker.action == _ADD:
            shown.append(marker)
        elif marker.action == _DELETE:
            shown = [one for one in shown if (one.ns, one.id) != (marker.ns, marker.id)]
        elif marker.action == _DELETE_ALL:
            shown = [one for one in shown if marker.ns and one.ns != marker.ns]
    return shown


def _xyz(point: Any) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def _checked(header: Any, places: Sequence[Sequence[float]], ids: list[int] | None) -> Detections:
    points = np.array(places, dtype=float).reshape(-1, 3)
    if not np.isfinite(points).all():
        raise InputError("a detection holds NaN or infinity")
    # An id that two people share is a class or a default, and says nothing of who is who.
    identities = np.array(ids, dtype=np.int64) if ids is not None and len(set(ids)) == len(ids) else None
    return Detections(nanoseconds(header.stamp) or None, frame_of(header), points, identities)
