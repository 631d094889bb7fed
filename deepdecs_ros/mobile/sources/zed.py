"""The ObjectsStamped of Stereolabs' ZED cameras, from object detection or from body tracking."""

from typing import Any, ClassVar

from deepdecs_ros.mobile.detections import Detections
from deepdecs_ros.mobile.sources.base import Source

#: The package took the first name late in 2024.
_PACKAGES = ("zed_msgs", "zed_interfaces")
_FIELDS = {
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
    """`label_id` is the id of the track, and is negative while tracking is off. `confidence` is in per cent."""

    TYPES = tuple(f"{package}/msg/ObjectsStamped" for package in _PACKAGES)
    TOPIC = "people/objects"
    DEFINITIONS: ClassVar = {f"{package}/msg/{name}": _FIELDS[name] for package in _PACKAGES for name in _FIELDS}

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
