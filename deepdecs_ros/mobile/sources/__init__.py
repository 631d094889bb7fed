"""Which people a message holds: a file for each kind of message. The features node and the bag reader share them."""

from deepdecs_ros.mobile.sources.base import Source
from deepdecs_ros.mobile.sources.boxes import BoxSource
from deepdecs_ros.mobile.sources.leg_detector import LegDetectorSource
from deepdecs_ros.mobile.sources.markers import MarkerSource
from deepdecs_ros.mobile.sources.obstacle import ObstacleSource
from deepdecs_ros.mobile.sources.people_msgs import MeasurementSource, PeopleSource
from deepdecs_ros.mobile.sources.pose_array import PoseSource
from deepdecs_ros.mobile.sources.zed import ZedSource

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
