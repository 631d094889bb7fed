"""The features node's ears for people: every source's topic, and the odometry that places them."""

import importlib
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.detections import Detections, frame_of
from deepdecs_ros.mobile.intake import Intake, Recipient, Sender
from deepdecs_ros.mobile.sources import SOURCES
from deepdecs_ros.mobile.sources.base import Source
from deepdecs_ros.mobile.sources.cdr import MISREAD, Wire
from deepdecs_ros.mobile.sources.obstacle import ObstacleSource
from deepdecs_ros.mobile.sources.scans import ScanSource
from deepdecs_ros.mobile.sources.selection import Selection
from deepdecs_ros.mobile.world import World
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.live_frames import LiveFrames

PEOPLE_SETTINGS = {
    "classes": Setting("", "The classes that are people, with commas between. Empty: all but well-known things."),
    "min_score": Setting(0.0, "Detections with a lower score are left out.", (0.0, 1.0)),
    "no_return": Setting("", "How the lidar reports an empty beam: inf, zero, nan or absent. Empty: as in the study."),
}


class PeopleListener:
    """Gives `recipient` each frame that can be used, and the cause of each that cannot. Pass it all odometry."""

    def __init__(self, node: ManagedNode, frames: LiveFrames, world: World, recipient: Recipient) -> None:
        self._node, self._frames, self._recipient = node, frames, recipient
        self._has_odometry = False
        self.intake = Intake(world, frames.locate, recipient)
        self.selection = Selection(node.setting("classes").split(","), node.setting("min_score"))
        self.sources: list[Source] = []
        for kind in SOURCES:
            if kind is not ObstacleSource:  # the paper's world reads that topic in its own way
                self.listen(kind(self.selection))
        # Nearly every robot has a lidar, but only a study that saw through one knows its mistakes.
        if world.sensor.scan:
            self.listen(ScanSource(world, node.setting("no_return")))

    def listen(self, source: Source) -> None:
        """Take detections from this source's topic, if the package of its messages is installed."""
        message_class = next(filter(None, map(_installed, source.TYPES)), None)
        if message_class is None:
            return
        self.sources.append(source)

        def on_message(message: Any, info: dict[str, Any]) -> None:
            publishers = self._node.count_publishers(subscription.topic_name)
            sender = Sender(publishers, info.get("publication_sequence_number"))
            try:
                detections = _read(source, message, message_class)
            except InputError as error:
                self.intake.on_unreadable(source, str(error))
            else:
                self.intake.on_detections(source, detections, self._node.now(), sender)

        subscription = self._node.listen(message_class, source.TOPIC, on_message, SENSOR, raw=source.READS_WIRE)

    def on_odometry(self, message: Odometry) -> None:
        frames, fixed = self._frames, frame_of(message.header)
        if self._has_odometry and fixed != frames.fixed:
            self.intake.on_new_fixed_frame()
            self._recipient.on_fault(f"odom changed its frame from '{frames.fixed}' to '{fixed}'")
        frames.fixed, frames.base, self._has_odometry = fixed, message.child_frame_id.lstrip("/"), True
        self.intake.on_odometry(messages.motion_from(message))


def _read(source: Source, message: Any, message_class: type) -> Detections:
    """A message in another encoding or layout than the source knows is left to rclpy."""
    if not source.READS_WIRE:
        return source.read(message)
    try:
        return source.read_wire(Wire(message))
    except MISREAD:
        return source.read(deserialize_message(message, message_class))


def _installed(name: str) -> Any:
    """The message class of this full name, or None without its package."""
    module, _, kind = name.replace("/", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), kind, None)
    except ImportError:
        return None
