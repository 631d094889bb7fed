"""The simulation node in the paper's world: one agent at a time, in Box2D."""

from typing import Any

from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.player import FRAME, Player, Scenario
from deepdecs_ros.sim.bundles import judge_bundle
from deepdecs_ros.sim.paper.route import LockStep, RealTime
from deepdecs_ros.sim.verdict import Verdict

_RESEND_SECONDS = 0.1


class EncounterPlayer(Player):
    def __init__(self, node: ManagedNode, bundle: Bundle, scenario: Scenario) -> None:
        super().__init__(node)
        self._bundle, self._legs = bundle, scenario.legs
        self.pace: Any = (RealTime if self.real_time else LockStep)(node.setting("seed"))
        self._obstacle = node.advertise(Odometry, "obstacle/odom")
        if self.real_time:
            node.every(RealTime.STEP_SECONDS / node.setting("speed"), self._step)

    @property
    def legs_done(self) -> int:
        return int(self.pace.route.tally.legs)

    def on_decision(self, decision: Decision) -> bool:
        if decision.fault or not self.pace.decide(decision):
            return False
        if not self.real_time:
            self._sense()
        return True

    def on_command(self, twist: Twist) -> None:
        self.pace.command(twist.linear.x, twist.angular.z)

    def on_silence(self, seconds: float) -> None:
        # Sensor topics may lose a message, above all before discovery has finished.
        if seconds > _RESEND_SECONDS:
            self.pace.repeat()
            self._sense()

    def judge(self) -> Verdict:
        return judge_bundle(self._bundle, self.pace.route.tally)

    def _step(self) -> None:
        if self.legs_done >= self._legs:
            return
        self.pace.step()
        self._sense()
        wish = Twist()
        wish.linear.x, wish.angular.z = self.pace.route.world.steer() or (0.0, 0.0)
        self.wishes.publish(wish)
        if self.markers.get_subscription_count():
            self.markers.publish(messages.markers_message(self.pace.scene(), self.pace.stamp, FRAME))

    def _sense(self) -> None:
        if self.legs_done < self._legs:
            robot, obstacle = self.pace.route.motions(self.pace.stamp)
            self.send_robot(robot)
            self._obstacle.publish(messages.odometry_message(obstacle, FRAME, "obstacle"))
