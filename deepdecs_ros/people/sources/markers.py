"""A MarkerArray that was meant for RViz."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepdecs_ros.errors import InputError
from deepdecs_ros.people.detections import Detections, frame_of, nanoseconds
from deepdecs_ros.people.sources.base import Source, xyz
from deepdecs_ros.robot.poses import Pose

# From visualization_msgs/Marker.
_ADD, _DELETE, _DELETE_ALL = 0, 2, 3
_BODIES = (1, 2, 3, 10)  # cube, sphere, cylinder, mesh
_LISTS = (6, 7, 8)  # of cubes, spheres or points
_TEXT = 9


class MarkerSource(Source):
    TYPES = ("visualization_msgs/msg/MarkerArray",)
    TOPIC = "people/markers"

    def read(self, message: Any) -> Detections:
        return _from_markers(message.markers)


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
            members = np.array([xyz(point) for point in marker.points]).reshape(-1, 3)
            points += Pose.of(marker.pose.position, marker.pose.orientation).apply(members).tolist()
            continue
        x, y, z = xyz(marker.pose.position)
        # A head that is drawn straight above a body is the same person.
        if height_at.setdefault((x, y), z) == z:
            points.append((x, y, z))
            ids.append(_identity(marker))
    newest = max((marker.header for marker in solids or markers), key=lambda header: nanoseconds(header.stamp))
    # A wipe may name any frame, and must not pass for another sensor.
    frame = frames.pop() if solids else ""
    return Detections.checked(nanoseconds(newest.stamp), frame, points, ids if len(ids) == len(points) else None)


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
