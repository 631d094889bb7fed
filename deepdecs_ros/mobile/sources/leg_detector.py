"""The PersonArray of leg_tracker, and of its ROS 2 port leg_detector."""

from typing import Any, ClassVar

from deepdecs_ros.mobile.detections import Detections
from deepdecs_ros.mobile.sources.base import Source, xyz

_PACKAGES = ("leg_detector_msgs", "leg_tracker")
_FIELDS = {"Person": "geometry_msgs/Pose pose\nuint32 id", "PersonArray": "std_msgs/Header header\nPerson[] people"}


class LegDetectorSource(Source):
    TYPES = tuple(f"{package}/msg/PersonArray" for package in _PACKAGES)
    TOPIC = "people/tracked"
    DEFINITIONS: ClassVar = {f"{package}/msg/{name}": _FIELDS[name] for package in _PACKAGES for name in _FIELDS}

    def read(self, message: Any) -> Detections:
        places = [xyz(person.pose.position) for person in message.people]
        return Detections.of(message.header, places, [int(person.id) for person in message.people])
