"""Placing detections in the odometry's frame, from whichever frame they come in."""

import math
from typing import Any

from rclpy.node import Node
from rclpy.time import Time

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.intake import TransformPendingError
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.poses import Pose
from deepdecs_ros.nodes.base import ManagedNode, Setting

SENSOR_SETTINGS = {
    "sensor_frame": Setting("", "frame_id of detections that sensor_pose places, where there is no tf2."),
    "sensor_pose": Setting([0.0] * 6, "Of sensor_frame on the robot's base: x, y, yaw or x, y, z, roll, pitch, yaw."),
}
_ORIGIN = Pose.in_plane(0j, 0.0)


def mounted_sensor(node: ManagedNode) -> dict[str, Pose]:
    """The sensor that the node's parameters describe, if they do."""
    frame, numbers = node.setting("sensor_frame").lstrip("/"), list(node.setting("sensor_pose"))
    if len(numbers) not in (3, 6) or not all(map(math.isfinite, numbers)):
        raise InputError(f"sensor_pose is {numbers}; it takes x, y, yaw or x, y, z, roll, pitch, yaw")
    if any(numbers) and not frame:
        raise InputError("sensor_pose is set, so sensor_frame must name the frame that it places")
    if len(numbers) == 3:
        x, y, yaw = numbers
        numbers = [x, y, 0.0, 0.0, 0.0, yaw]
    return {frame: Pose.from_angles(*numbers)} if frame else {}


class LiveFrames:
    """`fixed` and `base` are the two frames that odometry names. `mounted` gives others by their pose on the base."""

    def __init__(self, node: Node, mounted: dict[str, Pose]) -> None:
        self._node, self._mounted = node, mounted
        self._listener: Any = None
        self.fixed = self.base = ""

    def locate(self, frame: str, robot: Motion) -> Pose:
        """The pose of `frame` in the fixed frame, which is also what no name means. `robot` gives the time."""
        if frame in (self.fixed, ""):
            return _ORIGIN
        base = Pose.in_plane(robot.position, robot.heading)
        if frame in self._mounted:
            return base.then(self._mounted[frame])
        if frame == self.base:
            return base
        parent, pose = self._ask_tf(frame, robot.stamp)
        return base.then(pose) if parent == self.base else pose

    def forget(self) -> None:
        """Stop listening to tf. It is also what a jump back in time needs, since tf ignores older transforms."""
        if self._listener is not None:
            self._listener.unregister()
            self._listener = None

    def _ask_tf(self, frame: str, stamp: int) -> tuple[str, Pose]:
        """The base or the fixed frame, and the pose of `frame` in it. This is the only use of tf2."""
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
