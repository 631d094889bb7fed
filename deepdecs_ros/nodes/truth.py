"""Publishing labels on `truth`, for the guarantee monitor."""

import math
import time

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile
from std_msgs.msg import Bool

from deepdecs_ros.mobile.labels import Label, Labeller, RememberedLook
from deepdecs_ros.monitors.messages import label_values
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, ManagedNode

#: Labels come in bursts, and a lost one is lost evidence.
EVERY_MESSAGE = QoSProfile(depth=1000)
#: The gate repeats itself while it is stood down. This much silence means that it is not.
_STOOD_DOWN_SECONDS = 1.0


def truth_message(label: Label) -> DiagnosticArray:
    return messages.status_message("truth", "", label.stamp, messages.OK, "", label_values(label))


class TruthPublisher:
    """Labels a node's observations after the fact. Make it on activating, and `flush` it on deactivating."""

    def __init__(self, node: ManagedNode, labeller: Labeller) -> None:
        self._labeller, self._stood_down_at = labeller, -math.inf
        self._publisher = node.advertise(DiagnosticArray, "truth", EVERY_MESSAGE)
        node.listen(Bool, "stood_down", self._on_stood_down, RELIABLE)

    def observe(self, look: RememberedLook) -> None:
        """While the gate is stood down, what the robot does is not the controller's doing, and gets no label."""
        is_stood_down = time.monotonic() - self._stood_down_at <= _STOOD_DOWN_SECONDS
        if is_stood_down or not self._publisher.get_subscription_count():
            self.flush()
        else:
            self._publish(self._labeller.observe(look))

    def _on_stood_down(self, message: Bool) -> None:
        self._stood_down_at = time.monotonic() if message.data else -math.inf

    def flush(self) -> None:
        self._publish(self._labeller.flush())

    def _publish(self, labels: list[Label]) -> None:
        for label in labels:
            self._publisher.publish(truth_message(label))
