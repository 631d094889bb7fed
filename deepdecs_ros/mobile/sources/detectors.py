"""A source for each type of message that people detectors publish."""

import zlib
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.odometry import Pose
from deepdecs_ros.mobile.sources.base import Detections, Source, frame_of, numbered, xyz
from deepdecs_ros.stamps import stamp_in


class PoseSource(Source):
    """As DR-SPAAM and most simple detectors publish."""

    TYPES = ("geometry_msgs/msg/PoseArray",)
    TOPIC = "people/poses"

    def read(self, message: Any) -> Detections:
        return Detections.of(message.header, [xyz(pose.position) for pose in message.poses], None)


# From visualization_msgs/Marker.
_ADD, _DELETE, _DELETE_ALL = 0, 2, 3
_BODIES = (1, 2, 3, 10)  # cube, sphere, cylinder, mesh
_LISTS = (6, 7, 8)  # of cubes, spheres or points
_TEXT = 9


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
    """A MarkerArray that was meant for RViz."""

    TYPES = ("visualization_msgs/msg/MarkerArray",)
    TOPIC = "people/markers"

    def read(self, message: Any) -> Detections:
        return _people_in([_shape_of(marker) for marker in message.markers])


def _shape_of(marker: Any) -> _Shape:
    header, turn = marker.header, marker.pose.orientation
    pose = (*xyz(marker.pose.position), *xyz(turn), turn.w)
    members = [xyz(point) for point in marker.points] if marker.type in _LISTS else []
    named = (stamp_in(header), frame_of(header), marker.ns, int(marker.id))
    return _Shape(*named, marker.type, marker.action, pose, members)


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


#: A box that is this wide, and as flat as a picture, is measured in pixels.
_PIXELS_WIDE, _FLAT = 3.0, 0.011


class BoxSource(Source):
    """As 3D detectors and depthai's OAK cameras publish."""

    TYPES = ("vision_msgs/msg/Detection3DArray",)
    TOPIC = "people/detections"
    #: The layout of vision_msgs 4.
    DEFINITIONS: ClassVar = {
        "vision_msgs/msg/ObjectHypothesis": "string class_id\nfloat64 score",
        "vision_msgs/msg/ObjectHypothesisWithPose": (
            "ObjectHypothesis hypothesis\ngeometry_msgs/PoseWithCovariance pose"
        ),
        "vision_msgs/msg/BoundingBox3D": "geometry_msgs/Pose center\ngeometry_msgs/Vector3 size",
        "vision_msgs/msg/Detection3D": (
            "std_msgs/Header header\nObjectHypothesisWithPose[] results\nBoundingBox3D bbox\nstring id"
        ),
        "vision_msgs/msg/Detection3DArray": "std_msgs/Header header\nDetection3D[] detections",
    }

    def read(self, message: Any) -> Detections:
        header = message.header
        if message.detections and not header.frame_id:
            header = message.detections[0].header
        boxes = [box for box in message.detections if self._is_person(box)]
        # Before vision_msgs 3 the id had another name, or there was none.
        names = [getattr(box, "id", None) or getattr(box, "tracking_id", "") for box in boxes]
        return Detections.of(header, [_place(box) for box in boxes], numbered(names))

    def _is_person(self, box: Any) -> bool:
        """By its likeliest class."""
        guesses = [getattr(result, "hypothesis", result) for result in box.results]
        if not guesses:
            return True
        best = max(guesses, key=lambda guess: guess.score)
        return self.selection.takes(str(best.class_id if hasattr(best, "class_id") else best.id), best.score)


def _place(box: Any) -> tuple[float, float, float]:
    """The box's centre, unless that is left at zero or lies in the picture: then the place is in the hypothesis."""
    centre, size = xyz(box.bbox.center.position), box.bbox.size
    in_picture = centre[2] == 0 and size.z <= _FLAT and max(size.x, size.y) >= _PIXELS_WIDE
    if any(centre) and not in_picture:
        return centre
    placed = [place for place in (xyz(result.pose.pose.position) for result in box.results) if any(place)]
    if in_picture and not placed:
        raise InputError("someone is in the camera's picture, but has no distance: they may be too near to measure")
    return placed[0] if placed else centre


class PeopleSource(Source):
    """As trackers and simulators publish."""

    TYPES = ("people_msgs/msg/People",)
    TOPIC = "people/people"
    DEFINITIONS: ClassVar = {
        "people_msgs/msg/Person": (
            "string name\ngeometry_msgs/Point position\ngeometry_msgs/Point velocity\nfloat64 reliability\n"
            "string[] tagnames\nstring[] tags"
        ),
        "people_msgs/msg/People": "std_msgs/Header header\nPerson[] people",
    }

    def read(self, message: Any) -> Detections:
        people = [person for person in message.people if self.selection.takes("", person.reliability)]
        places = [xyz(person.position) for person in people]
        return Detections.of(message.header, places, numbered([person.name for person in people]))


class MeasurementSource(Source):
    """As wg-perception's leg and face detectors publish."""

    TYPES = ("people_msgs/msg/PositionMeasurementArray",)
    TOPIC = "people/measurements"
    DEFINITIONS: ClassVar = {
        "people_msgs/msg/PositionMeasurement": (
            "std_msgs/Header header\nstring name\nstring object_id\ngeometry_msgs/Point pos\nfloat64 reliability\n"
            "float64[9] covariance\nbyte initialization"
        ),
        "people_msgs/msg/PositionMeasurementArray": (
            "std_msgs/Header header\nPositionMeasurement[] people\nfloat32[] cooccurrence"
        ),
    }

    def read(self, message: Any) -> Detections:
        people = [person for person in message.people if self.selection.takes("", person.reliability)]
        # The leg detector names the frame in each person's header, and not in the list's.
        frames = {frame_of(person.header) for person in people} - {""}
        if len(frames) > 1:
            raise InputError(f"the people of one message are in several frames: {', '.join(sorted(frames))}")
        frame = frames.pop() if frames else frame_of(message.header)
        stamps = [stamp_in(person.header) for person in people]
        stamp = stamp_in(message.header) or max(stamps, default=0)
        places = [xyz(person.pos) for person in people]
        return Detections.checked(stamp, frame, places, numbered([person.object_id for person in people]))


_LEG_PACKAGES = ("leg_detector_msgs", "leg_tracker")
_LEG_FIELDS = {"Person": "geometry_msgs/Pose pose\nuint32 id", "PersonArray": "std_msgs/Header header\nPerson[] people"}


class LegDetectorSource(Source):
    """The PersonArray of leg_tracker, and of its ROS 2 port leg_detector."""

    TYPES = tuple(f"{package}/msg/PersonArray" for package in _LEG_PACKAGES)
    TOPIC = "people/tracked"
    DEFINITIONS: ClassVar = {
        f"{package}/msg/{name}": _LEG_FIELDS[name] for package in _LEG_PACKAGES for name in _LEG_FIELDS
    }

    def read(self, message: Any) -> Detections:
        places = [xyz(person.pose.position) for person in message.people]
        return Detections.of(message.header, places, [int(person.id) for person in message.people])


#: The package took the first name late in 2024.
_ZED_PACKAGES = ("zed_msgs", "zed_interfaces")
_ZED_FIELDS = {
    "Keypoint2Di": "uint32[2] kp",
    "Keypoint2Df": "float32[2] kp",
    "Keypoint3D": "float32[3] kp",
    "BoundingBox2Di": "Keypoint2Di[4] corners",
    "BoundingBox2Df": "Keypoint2Df[4] corners",
    "BoundingBox3D": "Keypoint3D[8] corners",
    "Skeleton2D": "Keypoint2Df[70] keypoints",
    "Skeleton3D": "Keypoint3D[70] keypoints",
    "Object": (
        "string label\nint16 label_id\nstring sublabel\nfloat32 confidence\nfloat32[3] position\n"
        "float32[6] position_covariance\nfloat32[3] velocity\nbool tracking_available\nint8 tracking_state\n"
        "int8 action_state\nBoundingBox2Di bounding_box_2d\nBoundingBox3D bounding_box_3d\nfloat32[3] dimensions_3d\n"
        "bool skeleton_available\nint8 body_format\nBoundingBox2Df head_bounding_box_2d\n"
        "BoundingBox3D head_bounding_box_3d\nfloat32[3] head_position\nSkeleton2D skeleton_2d\nSkeleton3D skeleton_3d"
    ),
    "ObjectsStamped": "std_msgs/Header header\nObject[] objects",
}
#: The last report of a track that the camera has lost.
_TERMINATE = 3


class ZedSource(Source):
    """Stereolabs' cameras. `label_id` is the track's id, negative without tracking. `confidence` is in per cent."""

    TYPES = tuple(f"{package}/msg/ObjectsStamped" for package in _ZED_PACKAGES)
    TOPIC = "people/objects"
    DEFINITIONS: ClassVar = {
        f"{package}/msg/{name}": _ZED_FIELDS[name] for package in _ZED_PACKAGES for name in _ZED_FIELDS
    }

    def read(self, message: Any) -> Detections:
        people = [one for one in message.objects if one.tracking_state != _TERMINATE and self._is_person(one)]
        # In ROS 1, label_id became the number of the class when instance_id was added.
        ids = [int(getattr(person, "instance_id", person.label_id)) for person in people]
        tracked = min(ids, default=0) >= 0
        return Detections.of(message.header, [person.position for person in people], ids if tracked else None)

    def _is_person(self, found: Any) -> bool:
        # Body tracking finds nothing but people, and labels each by its number.
        name = "" if found.skeleton_available else found.label
        return self.selection.takes(name, found.confidence / 100)


class ObstacleSource(Source):
    """One person's Odometry. It gives no id, since "the nearest person" is not always the same one."""

    TYPES = ("nav_msgs/msg/Odometry",)
    TOPIC = "obstacle/odom"
    FAR_MEANS_NOBODY = True

    def read(self, message: Any) -> Detections:
        return Detections.of(message.header, [xyz(message.pose.pose.position)], None)
