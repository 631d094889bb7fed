"""One person's Odometry, as the paper's simulation publishes."""

from typing import Any

from deepdecs_ros.mobile.detections import Detections
from deepdecs_ros.mobile.sources.base import Source, xyz


class ObstacleSource(Source):
    """It gives no id, since "the nearest person" is not always the same one."""

    TYPES = ("nav_msgs/msg/Odometry",)
    TOPIC = "obstacle/odom"
    FAR_MEANS_NOBODY = True

    def read(self, message: Any) -> Detections:
        return Detections.of(message.header, [xyz(message.pose.pose.position)], None)
