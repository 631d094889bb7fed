"""A MarkerArray that was meant for RViz."""

import struct
import zlib
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.detections import Detections, frame_of, nanoseconds
from deepdecs_ros.mobile.poses import Pose
from deepdecs_ros.mobile.sources.base import Source, xyz
from deepdecs_ros.mobile.sources.cdr import Wire

# From visualization_msgs/Marker.
_ADD, _DELETE, _DELETE_ALL = 0, 2, 3
_BODIES = (1, 2, 3, 10)  # cube, sphere, cylinder, mesh
_LISTS = (6, 7, 8)  # of cubes, spheres or points
_TEXT = 9
_ID_TYPE_ACTION = struct.Struct("<3i")
#: The pose, and then scale, color, lifetime and frame_locked, which are passed over.
_POSE = struct.Struct("<7d49x")


class _Shape(NamedTuple):
    """As much of a marker as says where people are."""

    stamp: int
    frame: str
    namespace: str
    number: int
    kind: int
    action: int
    pose: tuple[float, ...]  # x, y, z, and the quaternion's x, y, z, w
    members: Array | list[tuple[float, float, float]]  # (n, 3), of a list


class MarkerSource(Source):
    TYPES = ("visualization_msgs/msg/MarkerArray",)
    TOPIC = "people/markers"
    READS_WIRE = True

    def read(self, message: Any) -> Detections:
        return _people_in([_shape_of(marker) for marker in message.markers])

    def read_wire(self, wire: Wire) -> Detections:
        """By the layout that markers have had since Humble."""
        shapes, last_tail = [], b""
        for _ in range(wire.length()):
            (stamp, frame), namespace = wire.header(), wire.string()
            number, kind, action = map(int, wire.numbers(_ID_TYPE_ACTION))
            shapes.append(_Shape(stamp, frame, namespace, number, kind, action, wire.numbers(_POSE, 8), wire.rows(3)))
            # The rest is nearly always as in the marker before. It begins on a multiple of four.
            start = wire.at
            if last_tail and wire.data.startswith(last_tail, start):
                wire.at += len(last_tail)
            else:
                _skip_tail(wire)
                last_tail = wire.data[start : wire.at]
        wire.check_end()
        return _people_in(shapes)


def _shape_of(marker: Any) -> _Shape:
    header, turn = marker.header, marker.pose.orientation
    pose = (*xyz(marker.pose.position), *xyz(turn), turn.w)
    members = [xyz(point) for point in marker.points] if marker.type in _LISTS else []
    named = (nanoseconds(header.stamp), frame_of(header), marker.ns, int(marker.id))
    return _Shape(*named, marker.type, marker.action, pose, members)


def _skip_tail(wire: Wire) -> None:
    wire.skip_sequence(16)  # colors
    wire.skip_sequence(1)  # texture_resource
    wire.header()  # the texture's, and then its format and data
    # Then uv_coordinates, text, mesh_resource, and the mesh file's name and data.
    for element_bytes in (1, 1, 8, 1, 1, 1, 1):
        wire.skip_sequence(element_bytes)
    wire.at += 1  # mesh_use_embedded_materials


def _people_in(shapes: Sequence[_Shape]) -> Detections:
    """Solid shapes are people. Labels, arrows and trails are decoration."""
    shown = _left_on_screen(shapes)
    solids = [shape for shape in shown if shape.kind in _BODIES + _LISTS]
    if not solids and any(shape.kind != _TEXT for shape in shown):
        raise InputError("the markers are only lines or arrows; people must be cubes, spheres, cylinders or meshes")
    frames = {shape.frame for shape in solids}
    if len(frames) > 1:
        raise InputError(f"the markers of one message are in several frames: {', '.join(sorted(frames))}")

    bodies, ids, lists = [], [], []
    height_at: dict[tuple[float, ...], float] = {}
    for shape in solids:
        if shape.kind in _LISTS:
            lists.append(_pose_of(shape).apply(np.reshape(shape.members, (-1, 3))))
        # A head that is drawn straight above a body is the same person.
        elif height_at.setdefault(shape.pose[:2], shape.pose[2]) == shape.pose[2] or np.isnan(shape.pose[2]):
            bodies.append(shape.pose[:3])
            ids.append(_identity(shape))
    points = np.concatenate([np.reshape(bodies, (-1, 3)), *lists])
    stamp = max((shape.stamp for shape in solids or shapes), default=0)
    # A wipe may name any frame, and must not pass for another sensor.
    return Detections.checked(stamp, frames.pop() if solids else "", points, ids if len(ids) == len(points) else None)


def _pose_of(shape: _Shape) -> Pose:
    position, turn = (dict(zip("xyzw", part, strict=False)) for part in (shape.pose[:3], shape.pose[3:]))
    return Pose.of(SimpleNamespace(**position), SimpleNamespace(**turn))


def _identity(shape: _Shape) -> int:
    """Namespace and id as one number. It stays below 2⁶², which leaves room for the tracker's own ids."""
    namespace_bits = zlib.crc32(shape.namespace.encode()) >> 2
    return (namespace_bits << 32) + shape.number


def _left_on_screen(shapes: Sequence[_Shape]) -> list[_Shape]:
    """What RViz would show of this message alone, but for one thing: markers that share an id all count."""
    shown: list[_Shape] = []
    for shape in shapes:
        if shape.action == _ADD:
            shown.append(shape)
        elif shape.action == _DELETE:
            shown = [one for one in shown if (one.namespace, one.number) != (shape.namespace, shape.number)]
        elif shape.action == _DELETE_ALL:
            shown = [one for one in shown if shape.namespace and one.namespace != shape.namespace]
    return shown
