"""The simulation node in the paper's world: one agent at a time, in Box2D."""

from typing import Any

from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.simulator import FRAME, Scenario, Simulator
from deepdecs_ros.sim.bundles import judge_bundle
from deepdecs_ros.sim.paper.route import LockStep, RealTime
from deepdecs_ros.sim.verdict import Verdict

_RESEND_SECONDS = 0.1


class EncounterSimulator(Simulator):
    def __init__(self, node: ManagedNode, bundle: Bundle, scenario: Scenario) -> None:
        super().__init__(node)
        self._bundle, self._legs = bundle, scenario.leg_count
        self._stepper: Any = (RealTime if self.real_time else LockStep)(node.setting("seed"))
        self._obstacle = node.advertise(Odometry, "obstacle/odom")
        if self.real_time:
            node.every(RealTime.STEP_SECONDS / node.setting("speed"), self._step)

    @property
    def legs_done(self) -> int:
        return int(self._stepper.route.tally.legs)

    def on_decision(self, decision: Decision) -> bool:
        if decision.fault or not self._stepper.decide(decision):
            return False
        if not self.real_time:
            self._sense()
        return True

    def on_command(self, twist: Twist) -> None:
        self._stepper.command(twist.linear.x, twist.angular.z)

    def on_silence(self, seconds: float) -> None:
        # Sensor topics may lose a message, above all before discovery has finished.
        if seconds > _RESEND_SECONDS:
            self._stepper.repeat()
            self._sense()

    def judge(self) -> Verdict:
        return judge_bundle(self._bundle, self._stepper.route.tally)

    def _step(self) -> None:
        if self.legs_done >= self._legs:
            return
        self._stepper.step()
        self._sense()
        command = Twist()
        command.linear.x, command.angular.z = self._stepper.route.world.steer() or (0.0, 0.0)
        self.commands.publish(command)
        if self.markers.get_subscription_count():
            self.markers.publish(messages.markers_message(self._stepper.scene(), self._stepper.stamp, FRAME))

    def _sense(self) -> None:
        if self.legs_done < self._legs:
            robot, obstacle = self._stepper.route.motions(self._stepper.stamp)
            self.send_robot(robot)
            self._obstacle.publish(messages.odometry_message(obstacle, FRAME, "obstacle"))
