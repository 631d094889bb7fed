"""The two lists of people_msgs: People, as trackers and simulators publish, and the PositionMeasurementArray of
wg-perception's leg and face detectors."""

from typing import Any, ClassVar

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.detections import Detections, frame_of, nanoseconds
from deepdecs_ros.mobile.sources.base import Source, numbered, xyz


class PeopleSource(Source):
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
        stamps = [nanoseconds(person.header.stamp) for person in people]
        stamp = nanoseconds(message.header.stamp) or max(stamps, default=0)
        places = [xyz(person.pos) for person in people]
        return Detections.checked(stamp, frame, places, numbered([person.object_id for person in people]))
