"""A node that plays the robot, and watches what the product's nodes say."""

import math
import time
from collections import defaultdict
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import Odometry
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.controller import ControllerNode
from deepdecs_ros.nodes.executor import PromptExecutor
from deepdecs_ros.nodes.features import FeatureNode
from deepdecs_ros.nodes.gate import GateNode
from deepdecs_ros.nodes.perception import PerceptionNode
from deepdecs_ros.nodes.verifier import VerifierNode
from support import ROBOT_BUNDLE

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
        self._executor = PromptExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._publishers, self._hosted = {}, []
        #: Each node's latest words on /diagnostics, and all that it has said there.
        self.health, self.said = defaultdict(str), defaultdict(set)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._executor.shutdown()
        for node in self._hosted:
            node.stop()
            node.destroy_node()
        self.node.destroy_node()
        self._context.shutdown()

    def host(self, kind, namespace, name=None, remap=(), **parameters):
        """One of the product's nodes, started in the probe's own process. It still talks over DDS."""
        values = {key: str(value) if isinstance(value, Path) else value for key, value in parameters.items()}
        node = kind(
            name,
            context=self._context,
            namespace=namespace,
            cli_args=["--ros-args", *(word for rule in remap for word in ("-r", rule))],
            parameter_overrides=[Parameter(key, value=value) for key, value in values.items()],
            enable_rosout=False,
            start_parameter_services=False,
            enable_communication_interface=False,
        )
        self._hosted.append(node)
        self._executor.add_node(node)
        node.start()
        return node

    def host_deployment(self, namespace, bundle=ROBOT_BUNDLE, remap=(), **features):
        """From the robot's topics to cmd_vel."""
        self.host(FeatureNode, namespace, remap=remap, bundle=bundle, **features)
        self.host_decision_chain(namespace, bundle)
        self.host(GateNode, namespace, remap=remap, bundle=bundle)

    def host_decision_chain(self, namespace, bundle=ROBOT_BUNDLE, **controller):
        """From observation to decision."""
        self.host(PerceptionNode, namespace, bundle=bundle)
        for verifier in Bundle.load(bundle).policy.verifiers:
            self.host(VerifierNode, namespace, f"{verifier.name}_verifier", bundle=bundle, verifier=verifier.name)
        self.host(ControllerNode, namespace, bundle=bundle, **controller)

    def _on_diagnostics(self, message):
        for status in message.status:
            self.health[status.name] = status.message
            self.said[status.name].add(status.message)

    def now(self):
        return self.node.get_clock().now().nanoseconds

    def publish(self, topic, message):
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(type(message), topic, 10)
        self._publishers[topic].publish(message)

    def deliver(self, topic, message):
        """Publish to a hosted node, and let it take the message before any other."""
        if topic not in self._publishers:
            publisher = self._publishers[topic] = self.node.create_publisher(type(message), topic, 10)
            self.until(publisher.get_subscription_count, f"{topic} is heard")
        self.publish(topic, message)
        self.settle()

    def settle(self):
        """Within one process a message is there as soon as it is published, so a few rounds take all that wait."""
        for _ in range(3):
            self._executor.spin_once(timeout_sec=0)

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
