"""The deployed nodes between ir-sim's planner and its wheels. The robot knows them only by their topics."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, Pose, PoseArray, Twist
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock

from deepdecs_ros.control.status import GateStatus, State
from deepdecs_ros.errors import DeepDecsError
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE
from deepdecs_ros.nodes.composition import Composition
from examples.ir_sim.corridor import STEP_SECONDS, Sensed, Velocity

_PATIENCE_SECONDS = 60.0
_BETWEEN_TRIPS_SECONDS = 30


class Bridge:
    """A `Gate` for `Corridor.drive`. Simulated time stands still until the nodes have answered."""

    def __init__(self, composition: Composition, bundle: Path, seed: int) -> None:
        self._executor, node = composition.executor, composition.add_plain("ir_sim")
        kinds = {"/clock": Clock, "odom": Odometry, "people/poses": PoseArray, "cmd_vel_in": Twist}
        self._out = {topic: node.create_publisher(kind, topic, RELIABLE) for topic, kind in kinds.items()}
        node.create_subscription(Twist, "cmd_vel", self._on_command, RELIABLE)
        node.create_subscription(DiagnosticArray, "gate_status", self._on_status, RELIABLE)
        self._stamp, self._told = 0, (0.0, 0.0)
        self.status = GateStatus(State.FAULT, "the gate has said nothing", 0, 0.0, 0.0, -1, 0)
        composition.add_robot_nodes(bundle, seed)
        # The gate and the features node both listen to the planner.
        self._spin_until(lambda: self._out["cmd_vel_in"].get_subscription_count() == 2 and self.status.decided >= 0)

    def start_afresh(self) -> None:
        """Let so much time pass that the nodes forget the last trip."""
        self._stamp += _BETWEEN_TRIPS_SECONDS * 10**9

    def __call__(self, sensed: Sensed, asked: Velocity) -> Velocity:
        self._stamp += round(STEP_SECONDS * 1e9)
        motion = Motion(self._stamp, sensed.position, sensed.heading, complex(sensed.speed), sensed.turn_rate)
        poses = [Pose(position=Point(x=place.real, y=place.imag)) for place in sensed.people]
        self._out["/clock"].publish(Clock(clock=messages.time_message(self._stamp)))
        self._out["odom"].publish(messages.odometry_message(motion, "odom", "base_link"))
        self._out["people/poses"].publish(PoseArray(header=messages.header(self._stamp, "base_link"), poses=poses))
        self._spin_until(lambda: self.status.decided == self._stamp)

        wish, answered = Twist(), self.status.commands
        wish.linear.x, wish.angular.z = asked
        self._out["cmd_vel_in"].publish(wish)
        self._spin_until(lambda: self.status.commands > answered and math.isclose(self._told[0], self.status.speed))
        return self._told

    def _on_command(self, twist: Twist) -> None:
        self._told = twist.linear.x, twist.angular.z

    def _on_status(self, message: DiagnosticArray) -> None:
        self.status = messages.status_from(message)

    def _spin_until(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not is_done():
            if time.monotonic() > deadline:
                raise DeepDecsError(f"the nodes have not answered for {_PATIENCE_SECONDS:g} s: {self.status.reason}")
            self._executor.spin_once(timeout_sec=0.1)
