"""The Box2D world in the place of a robot: decision, cmd_vel → /clock, odom, obstacle/odom, cmd_vel_in, markers."""

import time
from pathlib import Path
from typing import Any, ClassVar

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, RELIABLE, ManagedNode, Setting
from deepdecs_ros.nodes.process import run
from deepdecs_ros.simulation.verdict import Verdict, check_simulable, judge_bundle

_FRAME = "odom"
_RESEND_SECONDS = 0.1
_NO_VERDICT = 2


class SimulationNode(ManagedNode):
    NAME = "simulation"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "legs": Setting(5000, "Legs to drive before the verdict.", (1, 10**9)),
        "seed": Setting(0, "Seed of the situations.", (0, 2**31 - 1)),
        "real_time": Setting(False, "Move only by cmd_vel, instead of in lock-step with the decisions."),
        "speed": Setting(1.0, "Simulated seconds per second in real-time mode.", (0.01, 20.0)),
        "patience": Setting(60.0, "Seconds without a usable decision after which the run is given up.", (0.1, 1e6)),
        "verdict_file": Setting("", "Where to write the verdict as JSON; empty for nowhere."),
    }
    verdict: Verdict | None = None

    def start(self) -> None:
        super().start()
        if self.failure:
            self.exit_code = _NO_VERDICT

    def configure(self) -> None:
        self._pacing = require("deepdecs_ros.simulation.pacing")  # Box2D is an extra
        self._bundle = self.load_bundle()
        check_simulable(self._bundle)
        target = Path(self.setting("verdict_file"))
        if target.is_file() and target.samefile(self.setting("bundle")):
            raise InputError(f"{target}: the verdict would overwrite the bundle")

    def activate(self) -> None:
        self._real_time, self._legs = self.setting("real_time"), self.setting("legs")
        self.pace: Any = (self._pacing.RealTime if self._real_time else self._pacing.LockStep)(self.setting("seed"))
        self._sent_at = self._answered_at = time.monotonic()
        self._fault = "no decision has come"
        self._clock_topic = self.advertise(Clock, "/clock")
        self._robot, self._obstacle = self.advertise(Odometry, "odom"), self.advertise(Odometry, "obstacle/odom")
        self.listen(DiagnosticArray, "decision", self._on_decision, RELIABLE)
        self.every(_RESEND_SECONDS, self._watch)
        if self._real_time:
            self._wishes, self._markers = self.advertise(Twist, "cmd_vel_in"), self.advertise(MarkerArray, "markers")
            self.listen(Twist, "cmd_vel", lambda twist: self.pace.command(twist.linear.x, twist.angular.z), RELIABLE)
            self.every(self.pace.STEP_SECONDS / self.setting("speed"), self._step)

    def _on_decision(self, message: DiagnosticArray) -> None:
        decision = messages.decision_from(message)
        foreign = "" if decision.bundle == self._bundle.id else "the controller loaded another bundle"
        self._fault = decision.fault or foreign
        if self._fault or self.exit_code is not None or not self.pace.decide(decision):
            return
        self._answered_at = time.monotonic()
        self.report_health("", otherwise=f"{self.pace.route.tally.legs} of {self._legs} legs")
        if not self._real_time:
            self._sense()

    def _step(self) -> None:
        self.pace.step()
        self._sense()
        wish = Twist()
        wish.linear.x, wish.angular.z = self.pace.route.world.steer() or (0.0, 0.0)
        self._wishes.publish(wish)
        if self._markers.get_subscription_count():
            self._markers.publish(messages.markers_message(self.pace.scene(), self.pace.stamp, _FRAME))

    def _sense(self) -> None:
        if self.pace.route.tally.legs >= self._legs:
            self._conclude()
            return
        self._sent_at = time.monotonic()
        self._clock_topic.publish(Clock(clock=messages.time_message(self.pace.stamp)))
        robot, obstacle = self.pace.route.motions(self.pace.stamp)
        self._robot.publish(messages.odometry_message(robot, _FRAME, "base_link"))
        self._obstacle.publish(messages.odometry_message(obstacle, _FRAME, "obstacle"))

    def _watch(self) -> None:
        now = time.monotonic()
        if now - self._answered_at > self.setting("patience"):
            self._give_up(f"no usable decision for {self.setting('patience'):g} s: {self._fault or 'none has come'}")
        elif not self._real_time and now - self._sent_at > _RESEND_SECONDS:
            # Sensor topics may lose a message, above all before discovery has finished.
            self.pace.repeat()
            self._sense()

    def _conclude(self) -> None:
        if self.exit_code is not None:
            return
        self.verdict = judge_bundle(self._bundle, self.pace.route.tally)
        self.exit_code = 0 if self.verdict.agrees else 1
        self.get_logger().info(self.verdict.describe())
        if self.setting("verdict_file"):
            try:
                write_atomically(Path(self.setting("verdict_file")), to_json(self.verdict.pack()))
            except InputError as error:
                self._give_up(str(error))

    def _give_up(self, reason: str) -> None:
        self.failure, self.exit_code = reason, _NO_VERDICT
        self.get_logger().error(reason)


def main() -> int:
    # A run that was cut short has no verdict, and must not pass for one that agreed.
    return run(SimulationNode, interrupted=130)
