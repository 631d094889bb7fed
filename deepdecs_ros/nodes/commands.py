"""A subscription to velocity commands of either type: the planner's, or the gate's."""

from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import Twist, TwistStamped

from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.nodes.base import SENSOR, ManagedNode
from deepdecs_ros.nodes.executor import take_waiting

_SEARCH_SECONDS = 0.2


class CommandListener:
    """Calls `on_command` with each command and the time.

    It takes the type that is published, so that only the gate has to be told which.
    """

    def __init__(self, node: ManagedNode, topic: str, on_command: Callable[[Command, int], None]) -> None:
        self._node, self._name, self._callback = node, topic, on_command
        self._subscription: Any = None
        #: Whether any node publishes commands at all.
        self.has_publisher = self._was_heard = False
        node.every(_SEARCH_SECONDS, self._match_publishers)
        self._match_publishers()

    def catch_up(self) -> None:
        """Topics keep no order between them, so a frame may be served before commands that were sent earlier."""
        if self._subscription is not None:
            take_waiting(self._subscription)

    def close(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _match_publishers(self) -> None:
        was_heard, self._was_heard = self._was_heard, False
        if was_heard and self.has_publisher:  # asking the graph is slow, and the command has proved its publisher
            return
        published = self._node.types_on(self._name)
        kinds = [kind for kind in (Twist, TwistStamped) if kind.__name__ in published]
        self.has_publisher = bool(kinds)
        if kinds and (self._subscription is None or self._subscription.msg_type not in kinds):
            self.close()
            self._subscription = self._node.create_subscription(kinds[0], self._name, self._on_command, SENSOR)

    def _on_command(self, message: Twist | TwistStamped) -> None:
        self._was_heard = True
        self._callback(Command.of(message), self._node.now())
