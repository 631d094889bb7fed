"""The gate's publisher on `cmd_vel`. Many drives follow their last command for ever, so a zero must not be lost."""

import time
from typing import Any

from geometry_msgs.msg import Twist, TwistStamped
from rclpy.duration import Duration
from std_msgs.msg import Header

from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, ManagedNode

_TOPIC = "cmd_vel"
_MOST_ACK_SECONDS = 1.0
#: A best-effort reader acknowledges nothing, and a reader drops what it has not taken once the writer is gone.
_LAST_ZEROS, _BETWEEN_ZEROS = 4, 0.05
#: For all of that. A listener that has died can stall each message for a second, and the process must end in time.
_MOST_SECONDS = 2.0


class Drive:
    """It lives as long as the node, whatever its lifecycle's state: a publisher that goes takes its last word along."""

    def __init__(self, node: ManagedNode) -> None:
        self._node = node
        self._publisher: Any = None
        self._listeners = 0
        self.read_settings()

    def read_settings(self) -> None:
        self._frame, kind = (
            self._node.setting("base_frame"),
            TwistStamped if self._node.setting("stamped_output") else Twist,
        )
        if self._publisher is None or self._publisher.msg_type is not kind:
            if self._publisher is not None:
                self._node.destroy_publisher(self._publisher)
            self._publisher, self._listeners = self._node.create_publisher(kind, _TOPIC, RELIABLE), 0

    def has_new_listener(self) -> bool:
        """Since the last call."""
        earlier, self._listeners = self._listeners, self._publisher.get_subscription_count()
        return bool(self._listeners > earlier)

    def send(self, twist: Twist, header: Header | None = None) -> None:
        if self._publisher.msg_type is TwistStamped:
            twist = TwistStamped(header=header or messages.header(self._node.now(), self._frame), twist=twist)
        self._publisher.publish(twist)

    def send_last_zero(self) -> None:
        """Returns once every reliable listener has it, or has had a second to say so."""
        deadline = time.monotonic() + _MOST_SECONDS
        self.send(Twist())
        if not self._publisher.get_subscription_count():
            return
        for _ in range(_LAST_ZEROS):
            self.send(Twist())
            time.sleep(_BETWEEN_ZEROS)
            if time.monotonic() > deadline:
                return
        seconds_left = max(deadline - time.monotonic(), 0.0)
        self._publisher.wait_for_all_acked(Duration(seconds=min(seconds_left, _MOST_ACK_SECONDS)))
