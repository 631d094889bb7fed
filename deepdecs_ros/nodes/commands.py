"""The features node's ear on `cmd_vel_in`."""

from typing import Any

from geometry_msgs.msg import Twist, TwistStamped

from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import SENSOR, ManagedNode
from deepdecs_ros.robot.way_ahead import Way

_TOPIC = "cmd_vel_in"
_SEARCH_SECONDS = 0.25


class CommandListener:
    """Tells `way` of each command. It takes the type that is published, so that only the gate has to be told which."""

    def __init__(self, node: ManagedNode, way: Way) -> None:
        self._node, self._way = node, way
        self._topic = node.resolve_topic_name(_TOPIC)
        self._subscription: Any = None
        #: Whether any node publishes commands at all.
        self.has_publisher = False
        node.every(_SEARCH_SECONDS, self._follow_publishers)
        self._follow_publishers()

    def close(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _follow_publishers(self) -> None:
        published = self._node.types_on(self._topic)
        kinds = [kind for kind in (Twist, TwistStamped) if kind.__name__ in published]
        self.has_publisher = bool(kinds)
        if kinds and (self._subscription is None or self._subscription.msg_type not in kinds):
            self.close()
            self._subscription = self._node.create_subscription(kinds[0], _TOPIC, self._on_command, SENSOR)

    def _on_command(self, message: Twist | TwistStamped) -> None:
        self._way.ask(messages.command_from(messages.twist_in(message)), self._node.now())
