"""The features node's ears for people: any detector's topic, joined with odometry and tracked."""

import functools
import importlib
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from nav_msgs.msg import Odometry

from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import SENSOR, ManagedNode
from deepdecs_ros.nodes.frames import Frames, TransformPendingError
from deepdecs_ros.people.detections import Detections, frame_of
from deepdecs_ros.people.frame_feed import Lookout, Sight
from deepdecs_ros.people.sources import SOURCES
from deepdecs_ros.people.sources.base import Source
from deepdecs_ros.people.sources.obstacle import ObstacleSource
from deepdecs_ros.robot.odometry import Odometer
from deepdecs_ros.robot.world import World

#: In one message. Association takes time and memory by their square.
MAX_DETECTIONS = 1000
_MAX_PENDING = 32
_SECOND = 1_000_000_000


class Arrival(NamedTuple):
    """How a frame of detections came."""

    lateness: float  # seconds after its stamp
    has_ids: bool
    repeated: bool  # it had come before


def _installed(name: str) -> Any:
    """The message class of this full name, or None without its package."""
    module, _, kind = name.replace("/", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), kind, None)
    except ImportError:
        return None


class PeopleListener:
    """Calls `on_sight` for each frame that is used, and `on_fault` for each that cannot be. Pass it all odometry."""

    def __init__(
        self,
        node: ManagedNode,
        frames: Frames,
        world: World,
        *,
        on_sight: Callable[[Sight, Arrival], None],
        on_fault: Callable[[str], None],
    ) -> None:
        self._node, self._world, self._on_sight, self._on_fault = node, world, on_sight, on_fault
        self._frames = frames
        # Odometry that is a whole frame old is never used: that of the detections' own time is about to come.
        self._odometer = Odometer(lookahead=world.frame_seconds / 4)
        self._lookout = Lookout(world)
        self._pending: deque[tuple[int, Detections]] = deque(maxlen=_MAX_PENDING)
        self._lateness = 0  # of the last message that had a stamp, in nanoseconds
        self._sources: deque[tuple[str, int]] = deque(maxlen=2)  # the last two, and when each was last heard
        self._waiting_for = ""
        self._odom_went_back = False

        for source in SOURCES:
            if source is not ObstacleSource:  # the paper's world reads that topic in its own way
                self.listen(source())

    def listen(self, source: Source) -> None:
        """Take detections from this source's topic, if the package of its messages is installed."""
        kind = next(filter(None, map(_installed, source.TYPES)), None)
        if kind:
            self._node.listen(kind, source.TOPIC, functools.partial(self._on_detections, source), SENSOR)

    @property
    def waiting_for(self) -> str:
        """What keeps the detections that have come from being used; empty if none is waiting."""
        return self._waiting_for if self._pending else ""

    def on_odometry(self, message: Odometry) -> None:
        motion, newest, frames = messages.motion_from(message), self._odometer.newest, self._frames
        fixed = frame_of(message.header)
        if newest is not None and fixed != frames.fixed:
            self._odometer.clear()
            self._lookout = Lookout(self._world)
            self._on_fault(f"odom changed its frame from '{frames.fixed}' to '{fixed}'")
        elif newest is not None and motion.stamp < newest:
            # Whether time has gone back, or only this message is out of line, shows with the next detections.
            self._odom_went_back = True
            self._pending.clear()
        frames.fixed, frames.base = fixed, message.child_frame_id.lstrip("/")
        self._odometer.add(motion)
        self._use_pending()

    def _on_detections(self, source: Source, message: Any) -> None:
        now = self._node.now()
        try:
            detections = source.read(message)
            if len(detections.points) > MAX_DETECTIONS:
                raise InputError(f"{len(detections.points):,} detections at once, past the limit of {MAX_DETECTIONS:,}")
            if len(detections.points):
                self._check_source(f"{source.TOPIC} in '{detections.frame}'", now)
        except InputError as error:
            self._on_fault(str(error))
            return
        if detections.stamp is not None:
            self._lateness = now - detections.stamp
        # A message with no stamp is taken to be as late as the last that had one.
        self._pending.append((detections.stamp or now - max(0, min(self._lateness, _SECOND)), detections))
        self._use_pending()

    def _check_source(self, source: str, now: int) -> None:
        """Each message must list everyone. Of two detectors that take turns, one might never be looked at."""
        sources = self._sources
        if sources and sources[-1][0] == source:
            sources[-1] = (source, now)
            return
        returned = len(sources) == 2 and sources[0][0] == source and abs(now - sources[0][1]) < _SECOND
        sources.append((source, now))
        if returned:
            both = " and ".join(sorted(name for name, _ in sources))
            raise InputError(f"people come from both {both}; send them all in one message")

    def _use_pending(self) -> None:
        """In order of arrival. A frame that is still waiting when a later one is used is given up."""
        waiting: list[tuple[int, Detections]] = []
        while self._pending:
            entry = self._pending.popleft()
            try:
                self._waiting_for = self._use(*entry)
            except InputError as error:
                self._waiting_for = ""
                self._on_fault(str(error))
            waiting = [*waiting, entry] if self._waiting_for else []
        self._pending.extend(waiting)

    def _use(self, stamp: int, detections: Detections) -> str:
        """Returns what the frame has to wait for, if anything."""
        robot, newest = self._odometer.at(stamp), self._odometer.newest
        if newest is None:
            return "there are detections, but no odom"
        if robot is None:
            return f"the detections' stamps are {(stamp - newest) / _SECOND:.3g} s ahead of the newest odom"
        self._follow_time_back(stamp)
        try:
            positions = self._frames.place(detections, robot)
        except TransformPendingError as error:
            return str(error)
        previous = self._lookout.newest
        sight = self._lookout.see(robot, positions, detections.ids)
        if sight is not None:
            has_ids = detections.ids is not None or not len(positions)
            self._on_sight(sight, Arrival(self._lateness / _SECOND, has_ids, repeated=sight is previous))
        return ""

    def _follow_time_back(self, stamp: int) -> None:
        """Start afresh if both odometry and the detections have gone back. Tracks are too precious to drop for less."""
        previous = self._lookout.newest
        if self._odom_went_back and (previous is None or stamp <= previous.robot.stamp):
            self._lookout = Lookout(self._world)
            self._frames.forget()
        self._odom_went_back = False
