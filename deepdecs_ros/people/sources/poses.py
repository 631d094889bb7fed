"""A PoseArray, as DR-SPAAM and most simple detectors publish."""

from typing import Any

from deepdecs_ros.people.detections import Detections
from deepdecs_ros.people.sources.base import Source, xyz


class PoseSource(Source):
    TYPES = ("geometry_msgs/msg/PoseArray",)
    TOPIC = "people/poses"

    def read(self, message: Any) -> Detections:
        return Detections.of(message.header, [xyz(pose.position) for pose in message.poses], None)
