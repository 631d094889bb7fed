"""Publishing labels on `truth`, for the guarantee monitor."""

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile

from deepdecs_ros.monitors.guarantee.reading import label_values
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.people.hindsight import Hindsight, Label
from deepdecs_ros.people.tracking import Frame
from deepdecs_ros.robot.world import World

#: Labels come in bursts, and a lost one is lost evidence.
EVERY_MESSAGE = QoSProfile(depth=1000)


def truth_message(label: Label) -> DiagnosticArray:
    return messages.status_message("truth", "", label.stamp, messages.OK, "", label_values(label))


class TruthPublisher:
    """Labels a node's observations in hindsight. Make it on activating, and `flush` it on deactivating."""

    def __init__(self, node: ManagedNode, world: World) -> None:
        self._hindsight = Hindsight(world)
        self._publisher = node.advertise(DiagnosticArray, "truth", EVERY_MESSAGE)

    def observe(self, stamp: int, robot: complex, direction: complex, wanted: bool, frame: Frame) -> None:
        """Call it for each observation, with the arguments of `Hindsight.observe`."""
        self._publish(self._hindsight.observe(stamp, robot, direction, wanted, frame))

    def flush(self) -> None:
        self._publish(self._hindsight.flush())

    def _publish(self, labels: list[Label]) -> None:
        for label in labels:
            self._publisher.publish(truth_message(label))
