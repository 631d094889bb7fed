"""The features node's inputs: every source's topic, and the odometry and transforms that place their detections."""

import importlib
import math
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.time import Time

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.intake import Intake, Recipient, Sender, TransformPendingError
from deepdecs_ros.mobile.odometry import Frames, Motion, Pose
from deepdecs_ros.mobile.sources import SOURCES
from deepdecs_ros.mobile.sources.base import Selection, Source
from deepdecs_ros.mobile.sources.detectors import ObstacleSource
from deepdecs_ros.mobile.sources.scans import ScanSource
from deepdecs_ros.mobile.world import World
from deepdecs_ros.nodes.base import SENSOR, ManagedNode, Setting

SENSOR_SETTINGS = {
    "sensor_frame": Setting("", "frame_id of detections that sensor_pose places, where there is no tf2."),
    "sensor_pose": Setting([0.0] * 6, "Of sensor_frame on the robot's base: x, y, yaw or x, y, z, roll, pitch, yaw."),
}
#: The simulation node publishes no tf, so its lidars are placed by the study's mounts.
SIMULATED_LIDAR_FRAME = "simulated_lidar_{}"


def mounted_sensor(node: ManagedNode, world: World | None) -> dict[str, Pose]:
    """The sensor that the node's parameters describe, if they do, and the simulated robot's lidars."""
    frame, numbers = node.setting("sensor_frame").lstrip("/"), list(node.setting("sensor_pose"))
    if len(numbers) not in (3, 6) or not all(map(math.isfinite, numbers)):
        raise InputError(f"sensor_pose is {numbers}; it takes x, y, yaw or x, y, z, roll, pitch, yaw")
    if any(numbers) and not frame:
        raise InputError("sensor_pose is set, so sensor_frame must name the frame that it places")
    if len(numbers) == 3:
        x, y, yaw = numbers
        numbers = [x, y, 0.0, 0.0, 0.0, yaw]
    mounts = enumerate(world.sensor.mounts if world else ())
    simulated = {
        SIMULATED_LIDAR_FRAME.format(number): Pose.in_plane(complex(x, y), yaw) for number, (x, y, yaw) in mounts
    }
    return simulated | ({frame: Pose.from_angles(*numbers)} if frame else {})


class LiveFrames(Frames):
    def __init__(self, node: Node, mounted: dict[str, Pose]) -> None:
        super().__init__(mounted)
        self._node = node
        self._listener: Any = None

    def forget(self) -> None:
        """Stop listening to tf. It is also what a jump back in time needs, since tf ignores older transforms."""
        if self._listener is not None:
            self._listener.unregister()
            self._listener = None

    def look_up(self, frame: str, stamp: int) -> tuple[str, Pose]:
        """The only use of tf2."""
        try:
            import tf2_ros
        except ImportError:
            raise InputError(
                f"unknown frame '{frame}': odom is of '{self.base}' in '{self.fixed}', and tf2_ros is not installed; "
                "set sensor_frame and sensor_pose"
            ) from None
        # /tf is busy, so only a robot that needs it pays for listening.
        if self._listener is None:
            self._listener = tf2_ros.TransformListener(tf2_ros.Buffer(), self._node)
        failure = InputError(f"unknown frame '{frame}': tf links it to neither '{self.base}' nor '{self.fixed}'")
        # A sensor is fixed to the base, so that look-up never has to wait for the next transform.
        for parent in (self.base, self.fixed):
            try:
                found = self._listener.buffer.lookup_transform(parent, frame, Time(nanoseconds=stamp)).transform
                return parent, Pose.of(found.translation, found.rotation)
            except tf2_ros.ExtrapolationException:
                failure = TransformPendingError(f"tf has no pose of the frame '{frame}' at the detections' stamp")
            except tf2_ros.TransformException:
                continue
        raise failure


PEOPLE_SETTINGS = {
    "classes": Setting("", "The classes that are people, with commas between. Empty: all but well-known things."),
    "min_score": Setting(0.0, "Detections with a lower score are left out.", (0.0, 1.0)),
    "min_range": Setting(-1.0, "Metres within which the detector sees nobody. Negative: learn it.", (-1.0, 3.0)),
    # ROS reads a bare inf or nan as a number.
    "no_return": Setting(
        "",
        "How the lidar reports an empty beam: inf, zero, nan or absent. Empty: as in the study.",
        takes_any_type=True,
    ),
}


class _Senders:
    """Of one topic. Counting its publishers is slow, and needless while one of them sends all messages in a row."""

    def __init__(self, node: Node, topic: str) -> None:
        self._node, self._topic, self._last = node, node.resolve_topic_name(topic), Sender()

    def of(self, info: dict[str, Any]) -> Sender:
        number, (publishers, last_number) = info.get("publication_sequence_number"), self._last
        if publishers != 1 or last_number is None or number != last_number + 1:
            publishers = self._node.count_publishers(self._topic)
        self._last = Sender(publishers, number)
        return self._last


class PeopleListener:
    """Gives `recipient` each frame that can be used, and the cause of each that cannot. Pass it all odometry."""

    def __init__(self, node: ManagedNode, frames: LiveFrames, world: World, recipient: Recipient) -> None:
        self._node, self._frames, self._recipient = node, frames, recipient
        self._odom_senders = _Senders(node, "odom")
        self._scan_topic = node.resolve_topic_name(ScanSource.TOPIC)
        self._detector_topics = sorted({node.resolve_topic_name(kind.TOPIC) for kind in SOURCES})
        self.intake = Intake(world, frames.locate, recipient)
        self.selection = Selection(
            node.setting("classes").split(","), node.setting("min_score"), node.setting("min_range")
        )
        self.sources: list[Source] = []
        for kind in SOURCES:
            if kind is not ObstacleSource:  # the paper's world reads that topic in its own way
                self.listen(kind(self.selection))
        # Nearly every robot has a lidar, but only a study that saw through one knows its mistakes.
        self._is_lidar = bool(world.sensor.scan)
        if self._is_lidar:
            self.listen(ScanSource(world, str(node.setting("no_return"))))

    def listen(self, source: Source) -> None:
        """Take detections from this source's topic, if the package of its messages is installed."""
        message_class = next(filter(None, map(_installed, source.TYPES)), None)
        if message_class is None:
            return
        self.sources.append(source)
        senders = _Senders(self._node, source.TOPIC)

        def on_message(message: Any, info: dict[str, Any]) -> None:
            sender = senders.of(info)
            try:
                detections = source.read(message)
            except InputError as error:
                self.intake.on_unreadable(source, str(error))
            else:
                self.intake.on_detections(source, detections, self._node.now(), sender)

        self._node.listen(message_class, source.TOPIC, on_message, SENSOR)

    def wrong_sensor(self) -> str:
        """Says so if nothing publishes the kind of sensor that the bundle was made for, and the other kind is there."""
        scan = self._scan_topic
        has_scans = self._node.count_publishers(scan) > 0
        if has_scans == self._is_lidar:
            return ""
        detectors = ", ".join(filter(self._node.count_publishers, self._detector_topics))
        if self._is_lidar and detectors:
            return f"the bundle is for a lidar, but there are no scans on {scan}, only people on {detectors}"
        if has_scans and not detectors:
            return f"the bundle is for a people detector, but only {scan} is published; make one with `init --scan`"
        return ""

    def on_odometry(self, message: Odometry, info: dict[str, Any]) -> None:
        if fault := self._frames.take_names(message):
            self.intake.on_new_fixed_frame()
            self._recipient.on_fault(fault)
        self.intake.on_odometry(Motion.of(message), self._odom_senders.of(info).publishers)


def _installed(name: str) -> Any:
    """The message class of this full name, or None without its package."""
    module, _, kind = name.replace("/", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), kind, None)
    except ImportError:
        return None
