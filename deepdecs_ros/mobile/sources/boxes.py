"""vision_msgs' Detection3DArray, as 3D detectors and depthai's OAK cameras publish."""

from typing import Any, ClassVar

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.detections import Detections
from deepdecs_ros.mobile.sources.base import Source, numbered, xyz

#: A box that is this wide, and as flat as a picture, is measured in pixels.
_PIXELS_WIDE, _FLAT = 3.0, 0.011


class BoxSource(Source):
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
