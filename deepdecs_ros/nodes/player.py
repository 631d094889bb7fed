"""What the simulation node does in any world: it stands in for a robot at the outer topics."""

import time

from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, ManagedNode
from deepdecs_ros.robot.odometry import Motion
from deepdecs_ros.worlds.verdict import Verdict

FRAME = "odom"


class Player:
    """Made on activating. In lock-step, time stands still until the nodes have answered."""

    def __init__(self, node: ManagedNode) -> None:
        self.real_time = node.setting("real_time")
        self.sent_at = time.monotonic()
        self._clock, self._robot = node.advertise(Clock, "/clock"), node.advertise(Odometry, "odom")
        if self.real_time:
            self.wishes, self.markers = node.advertise(Twist, "cmd_vel_in"), node.advertise(MarkerArray, "markers")
            node.listen(Twist, "cmd_vel", self.on_command, RELIABLE)

    @property
    def legs_done(self) -> int:
        raise NotImplementedError

    def on_decision(self, decision: Decision) -> bool:
        """Returns whether the decision was of use."""
        raise NotImplementedError

    def on_command(self, twist: Twist) -> None:
        raise NotImplementedError

    def on_silence(self, seconds: float) -> None:
        """In lock-step: what was sent this long ago has had no answer."""
        raise NotImplementedError

    def judge(self) -> Verdict:
        raise NotImplementedError

    def send_robot(self, robot: Motion) -> None:
        self.sent_at = time.monotonic()
        self._clock.publish(Clock(clock=messages.time_message(robot.stamp)))
        self._robot.publish(messages.odometry_message(robot, FRAME, "base_link"))
