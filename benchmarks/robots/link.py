"""A robot's ROS side: its node, the simulated clock, and the processes of the safety layer under test."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from geometry_msgs.msg import PoseArray, Twist
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan

SECOND = 10**9
_TYPES = {"/clock": Clock, "odom": Odometry, "cmd_vel_in": Twist, "scan": LaserScan, "people/poses": PoseArray}


class Link:
    """`nodes` are started at once, each as the name of a `deepdecs_` executable and its ROS arguments."""

    def __init__(self, name: str, sensor_topic: str, nodes: Sequence[tuple[str, Sequence[str]]]) -> None:
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        os.environ.setdefault("ROS_DOMAIN_ID", "71")
        self.processes: list[tuple[list[str], subprocess.Popen[bytes]]] = []
        for executable, arguments in nodes:
            self.start([str(Path(sys.executable).with_name(f"deepdecs_{executable}")), "--ros-args", *arguments])
        rclpy.init()
        self.node, self._executor = rclpy.create_node(name), rclpy.get_global_executor()
        topics = ("/clock", "odom", "cmd_vel_in", sensor_topic)
        self.publishers = {topic: self.node.create_publisher(_TYPES[topic], topic, 10) for topic in topics}
        self.node.create_subscription(Twist, "cmd_vel", self._on_command, 10)
        self._executor.add_node(self.node)
        self.stamp = 1000 * SECOND
        #: The last message on `cmd_vel`, and how many there have been.
        self.velocity, self.turn_rate, self.answers = 0j, 0.0, 0
        #: May change a message before it goes out.
        self.tamper: Callable[[str, Any], object] = lambda topic, message: None

    def start(self, command: list[str]) -> None:
        self.processes.append((command, subprocess.Popen(command, stdout=sys.stderr)))

    def wait(self, done: Callable[[], object], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not done() and time.monotonic() < deadline:
            self._executor.spin_once(timeout_sec=0.001)
        return bool(done())

    def spin_for(self, seconds: float) -> None:
        self.wait(lambda: False, seconds)

    def stamped(self, topic: str, frame: str) -> Any:
        message = _TYPES[topic]()
        message.header.frame_id = frame
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(self.stamp, SECOND)
        return message

    def publish(self, topic: str, message: Any) -> None:
        self.tamper(topic, message)
        self.publishers[topic].publish(message)

    def tick(self, seconds: float, place: complex, yaw: float, velocity: complex, turn_rate: float) -> None:
        """Advance the clock, and publish the odometry. `velocity` is in the robot's frame."""
        self.stamp += round(seconds * SECOND)
        clock, odometry = Clock(), self.stamped("odom", "odom")
        clock.clock.sec, clock.clock.nanosec = divmod(self.stamp, SECOND)
        pose, odometry.child_frame_id = odometry.pose.pose, "base_link"
        pose.position.x, pose.position.y = place.real, place.imag
        pose.orientation.z, pose.orientation.w = np.sin(yaw / 2), np.cos(yaw / 2)
        odometry.twist.twist = twist(velocity, turn_rate)
        self.publish("/clock", clock)
        self.publish("odom", odometry)

    def close(self) -> None:
        for _, process in self.processes:
            process.terminate()
        for command, process in self.processes:
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                print(f"{command[0]} did not end on SIGTERM", file=sys.stderr)
                process.kill()
        rclpy.shutdown()

    def _on_command(self, message: Twist) -> None:
        self.velocity, self.turn_rate = complex(message.linear.x, message.linear.y), message.angular.z
        self.answers += 1


def twist(velocity: complex, turn_rate: float) -> Twist:
    message = Twist()
    message.linear.x, message.linear.y, message.angular.z = float(velocity.real), float(velocity.imag), float(turn_rate)
    return message


def parameters(*settings: str) -> list[str]:
    return [word for setting in settings for word in ("-p", setting)]
