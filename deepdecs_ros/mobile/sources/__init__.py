"""The types of message in which people are found. The features node and the bag reader share them."""

from deepdecs_ros.mobile.sources.base import Source
from deepdecs_ros.mobile.sources.detectors import (
    BoxSource,
    LegDetectorSource,
    MarkerSource,
    MeasurementSource,
    ObstacleSource,
    PeopleSource,
    PoseSource,
    ZedSource,
)

#: Of a bag that holds several, the first is read. So those with ids come first.
SOURCES: tuple[type[Source], ...] = (
    BoxSource,
    PeopleSource,
    MeasurementSource,
    LegDetectorSource,
    ZedSource,
    MarkerSource,
    PoseSource,
    ObstacleSource,
)
#: By the type's full name, such as `geometry_msgs/msg/PoseArray`.
SOURCE_OF = {name: source for source in SOURCES for name in source.TYPES}
#: The fields of the types that are no core messages, for bags that hold no definitions.
DEFINITIONS = {name: fields for source in SOURCES for name, fields in source.DEFINITIONS.items()}
