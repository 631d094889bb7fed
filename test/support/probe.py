"""A node that plays the robot, and watches what the product's nodes say."""

import math
import time
from collections import defaultdict

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from deepdecs_ros.nodes import messages
from deepdecs_ros.scene.encounter_features import Motion

#: The robot faces +y from the origin.
NOBODY = Motion(0, 500 + 500j, 0.0)
HEAD_ON = Motion(0, 2j, -math.pi / 2, 0.2 + 0j)
SPEED = 0.5
_PATIENCE_SECONDS = 60


class Probe:
    def __init__(self):
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("probe", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._publishers = {}
        self.health = defaultdict(str)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()

    def _on_diagnostics(self, message):
        self.health.update((status.name, status.message) for status in message.status)

    def now(self):
        return self.node.get_clock().now().nanoseconds

    def publish(self, topic, message):
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(type(message), topic, 10)
        self._publishers[topic].publish(message)

    def record(self, kind, topic, convert=lambda message: message):
        heard = []
        self.node.create_subscription(kind, topic, lambda message: heard.append(convert(message)), 100)
        return heard

    def decisions(self, namespace):
        return self.record(DiagnosticArray, f"{namespace}/decision", messages.decision_from)

    def every(self, seconds, action):
        return self.node.create_timer(seconds, action)

    def until(self, condition, what):
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < deadline, f"waited in vain until {what}; diagnostics: {dict(self.health)}"
            self._executor.spin_once(timeout_sec=0.05)

    def until_reported(self, node, words):
        self.health.pop(node, None)
        self.until(lambda: words in self.health[node], f"{node} reports '{words}'")

    def call(self, kind, name, request):
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready, f"{name} is there")
        future = client.call_async(request)
        self.until(future.done, f"{name} answers")
        return future.result()

    def state_of(self, node):
        return self.call(GetState, f"{node}/get_state", GetState.Request()).current_state.label

    def change_state(self, node, transition):
        request = ChangeState.Request()
        request.transition.label = transition
        return self.call(ChangeState, f"{node}/change_state", request).success


class Robot:
    """Reports itself and `obstacle` at 20 Hz, asks to drive, and records the speeds that the gate lets through."""

    def __init__(self, probe, namespace, obstacle=NOBODY, *, odom="odom", cmd_vel="cmd_vel", command=Twist):
        self._probe, self._namespace, self._odom, self._command = probe, namespace, odom, command
        self.obstacle = obstacle
        self.speeds = probe.record(command, f"{namespace}/{cmd_vel}", lambda m: getattr(m, "twist", m).linear.x)
        probe.every(0.05, self._report)

    def _report(self):
        probe, stamp, wish = self._probe, self._probe.now(), Twist()
        wish.linear.x = SPEED
        probe.publish(f"{self._namespace}/cmd_vel_in", wish)
        if self.obstacle:
            motions = {self._odom: Motion(stamp, 0j, math.pi / 2), "obstacle/odom": self.obstacle._replace(stamp=stamp)}
            for topic, motion in motions.items():
                message: Odometry = messages.odometry_message(motion, "odom", "body")
                probe.publish(f"{self._namespace}/{topic}", message)

    def until_driving(self):
        self._until(SPEED, "the robot drives")

    def until_stopped(self):
        self._until(0.0, "the robot stands")

    def _until(self, speed, what):
        self.speeds.clear()
        self._probe.until(lambda: self.speeds[-3:] == [speed] * 3, what)
