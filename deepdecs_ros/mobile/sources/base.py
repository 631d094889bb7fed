"""What a source is: it reads one topic's messages as detections, and selects the people among them."""

import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.driver import Beams
from deepdecs_ros.mobile.odometry import Motion, Pose
from deepdecs_ros.mobile.scenes import Points
from deepdecs_ros.mobile.tracker import DetectionTracker, Tracker
from deepdecs_ros.mobile.world import World
from deepdecs_ros.stamps import stamp_in


class Detections(NamedTuple):
    """Each message is taken to list everyone whom its sensor sees at its time."""

    stamp: int | None  # nanoseconds; None if the message has none, like an empty MarkerArray
    frame: str
    points: Array  # (people, 3) in `frame`. A camera's frame has the distance in z
    ids: Array | None  # (people,) distinct integers; None unless the message says who everyone is
    beams: Beams | None = None  # a lidar's, which lists nobody

    @classmethod
    def of(cls, header: Any, places: Sequence[Sequence[float]] | Array, ids: Sequence[int] | None) -> "Detections":
        """From a message's header and each person's x, y and z."""
        return cls.checked(stamp_in(header), frame_of(header), places, ids)

    @classmethod
    def checked(
        cls, stamp: int, frame: str, places: Sequence[Sequence[float]] | Array, ids: Sequence[int] | None
    ) -> "Detections":
        """A stamp of zero is none."""
        points = np.array(places, dtype=float).reshape(-1, 3)
        if not np.isfinite(points).all():
            raise InputError("a detection holds NaN or infinity")
        # An id that two people share is a class or a default, and says nothing of who is who.
        identities = np.array(ids, dtype=np.int64) if ids is not None and len(set(ids)) == len(ids) else None
        return cls(stamp or None, frame, points, identities)

    @property
    def positions(self) -> Array:
        """(people,) x + iy, for a frame whose z points up."""
        return np.asarray(self.points[:, 0] + 1j * self.points[:, 1])


def frame_of(header: Any) -> str:
    """Without the leading slash that drivers ported from ROS 1 still send."""
    return str(header.frame_id).lstrip("/")


#: What common detectors tell apart from people. Bicycles are not here, since many detectors count the rider in.
_THINGS = """
    aeroplane airplane boat bus car train trailer truck van tram vehicle construction_vehicle forklift robot agv
    animal bear bird cat cow dog elephant giraffe horse sheep zebra
    barrier bench fire_hydrant parking_meter stop_sign traffic_cone traffic_light cone pole pillar wall door
    bed bin bookshelf box cabinet cart chair couch desk dining_table pallet plant potted_plant shelf sofa table trolley
    backpack bag handbag suitcase tie umbrella book clock scissors teddy_bear toothbrush hair_drier vase
    baseball_bat baseball_glove frisbee kite skateboard skis snowboard sport sports_ball surfboard tennis_racket
    bottle bowl cup fork knife spoon wine_glass apple banana broccoli cake carrot donut fruit_vegetable hot_dog orange
    pizza sandwich cell_phone electronics keyboard laptop microwave mouse oven refrigerator remote sink toaster toilet
    tv tv_monitor
"""
_MAX_REMEMBERED = 32


def _plain(name: str) -> str:
    """`Dining Table`, `dining_table` and `diningtable` are one class."""
    return re.sub(r"[\s_-]", "", name).casefold()


_PLAIN_THINGS = frozenset(map(_plain, _THINGS.split()))


class Selection:
    """With no `classes`, all counts that is not known to be a thing: an unknown word or a number may mean a person.

    `min_range` is the distance within which the detector sees nobody. If it is negative, the tracker learns it.
    """

    def __init__(self, classes: Iterable[str] = (), min_score: float = 0.0, min_range: float = -1.0) -> None:
        if not 0 <= min_score <= 1:
            raise InputError(f"the least score is {min_score:g}; it must be from 0 to 1")
        self._classes, self._min_score = frozenset(filter(None, map(_plain, classes))), min_score
        self.min_range = min_range if min_range >= 0 else np.inf
        #: The first few classes that were left out, to tell the user.
        self.left_out: set[str] = set()

    def takes(self, name: str, score: float) -> bool:
        """An empty name, or a score of 0 or NaN, is one that the detector does not give, and rules nobody out."""
        plain = _plain(name)
        is_person = not plain or (plain in self._classes if self._classes else plain not in _PLAIN_THINGS)
        if not is_person and len(self.left_out) < _MAX_REMEMBERED:
            self.left_out.add(name)
        return is_person and not 0 < score < self._min_score


class Source(ABC):
    """Reads the messages of one topic. It asks only for their fields, so rclpy's and a bag's serve alike."""

    #: The message types, by their full names.
    TYPES: ClassVar[tuple[str, ...]]
    #: Where the features node listens.
    TOPIC: ClassVar[str]
    #: The fields of each type, and of its parts, unless ROS itself comes with them.
    DEFINITIONS: ClassVar[Mapping[str, str]] = {}
    #: Whether it has no other way to say that nobody is there than to place someone far off.
    FAR_MEANS_NOBODY: ClassVar[bool] = False

    def __init__(self, selection: Selection | None = None) -> None:
        self.selection = selection or Selection()

    @abstractmethod
    def read(self, message: Any) -> Detections:
        """Raises InputError if the message does not say clearly where people are."""

    def is_empty(self, detections: Detections) -> bool:
        return not len(detections.points)

    def tracker(self, world: World) -> Tracker:
        """A new one, for one sensor of a robot that brakes."""
        return DetectionTracker(world, self.selection.min_range)

    def readings(self, detections: Detections, pose: Pose, robot: Motion) -> Any:
        """What that tracker takes, for one scene. `pose` is that of the detections' frame in the fixed one."""
        points = pose.apply(detections.points)
        return Points(np.zeros(len(points), dtype=np.int64), points[:, 0] + 1j * points[:, 1])

    def breaches(self) -> list[str]:
        """Each way in which its messages show a sensor that is worse than the study's."""
        return []


def xyz(point: Any) -> tuple[float, float, float]:
    return point.x, point.y, point.z


def numbered(names: Sequence[str]) -> list[int] | None:
    """Ids from names, if everyone has one."""
    return [zlib.crc32(name.encode()) for name in names] if all(names) else None
