"""What the simulation node does in any world: it stands in for a robot at the outer topics."""

import time
from typing import NamedTuple

from geometry_msgs.msg import Point, Pose, PoseArray, Twist
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from visualization_msgs.msg import Marker, MarkerArray

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, ManagedNode
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.record import Record
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.verdict import Verdict

FRAME, BASE_FRAME = "odom", "base_link"
_BLUE, _GREEN = (0.0, 0.45, 0.7), (0.0, 0.6, 0.45)


class Scenario(NamedTuple):
    """What a simulator is to drive. The paper's world has only a count."""

    leg_count: int
    site: Site | None = None
    legs: Legs | None = None
    changes: Changes = Changes()


class Simulator:
    """Made on activating, from the node, the bundle and a `Scenario`.

    In lock-step, time stands still until the nodes have answered.
    """

    #: Whether it moves by `cmd_vel` in lock-step too, and so needs the gate.
    needs_gate = False

    def __init__(self, node: ManagedNode) -> None:
        self.real_time = node.setting("real_time")
        self.sent_at = time.monotonic()
        self._clock, self._robot = node.advertise(Clock, "/clock"), node.advertise(Odometry, "odom")
        if self.real_time:
            self.markers = node.advertise(MarkerArray, "markers")
        if self.real_time or self.needs_gate:
            self.commands = node.advertise(Twist, "cmd_vel_in")
            node.listen(Twist, "cmd_vel", self.on_command, RELIABLE)

    @property
    def stall_reason(self) -> str:
        """Why it makes no progress although decisions have no fault, if it knows."""
        return ""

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

    @property
    def record(self) -> Record:
        """Among people."""
        raise NotImplementedError

    def send_clock(self, stamp: int) -> None:
        self._clock.publish(Clock(clock=messages.time_message(stamp)))

    def send_robot(self, robot: Motion) -> None:
        self.sent_at = time.monotonic()
        self.send_clock(robot.stamp)
        self._robot.publish(messages.odometry_message(robot, FRAME, BASE_FRAME))

    def show_leg(self, stamp: int, robot: complex, goal: complex, radius: float) -> None:
        if self.real_time and self.markers.get_subscription_count():
            scene = {"robot": (robot, radius, _BLUE), "goal": (goal, radius / 4, _GREEN)}
            self.markers.publish(messages.markers_message(scene, stamp, FRAME))


class PeoplePublisher:
    """As a people detector would publish them: markers if it says who is who, and otherwise poses."""

    def __init__(self, node: ManagedNode, *, with_ids: bool) -> None:
        kind, topic = (MarkerArray, "people/markers") if with_ids else (PoseArray, "people/poses")
        self._publisher, self._with_ids = node.advertise(kind, topic), with_ids

    def publish(self, stamp: int, frame: str, places: Array, ids: Array) -> None:
        header = messages.header(stamp, frame)
        poses = [Pose(position=Point(x=place.real, y=place.imag)) for place in places.tolist()]
        if not self._with_ids:
            self._publisher.publish(PoseArray(header=header, poses=poses))
            return
        people = [
            Marker(header=header, id=number, type=Marker.CYLINDER, pose=pose)
            for number, pose in zip(ids.tolist(), poses, strict=True)
        ]
        # The wipe gives a frame with nobody in it its stamp.
        self._publisher.publish(MarkerArray(markers=[Marker(header=header, action=Marker.DELETEALL), *people]))
