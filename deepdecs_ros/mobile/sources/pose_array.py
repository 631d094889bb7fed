"""A PoseArray, as DR-SPAAM and most simple detectors publish."""

from typing import Any

from deepdecs_ros.mobile.detections import Detections
from deepdecs_ros.mobile.sources.base import Source, xyz
from deepdecs_ros.mobile.sources.cdr import Wire


class PoseSource(Source):
    TYPES = ("geometry_msgs/msg/PoseArray",)
    TOPIC = "people/poses"
    READS_WIRE = True

    def read(self, message: Any) -> Detections:
        return Detections.of(message.header, [xyz(pose.position) for pose in message.poses], None)

    def read_wire(self, wire: Wire) -> Detections:
        (stamp, frame), poses = wire.header(), wire.rows(7)
        wire.check_end()
        return Detections.checked(stamp, frame, poses[:, :3], None)
