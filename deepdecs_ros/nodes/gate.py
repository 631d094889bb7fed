"""cmd_vel_in, decision → cmd_vel, view."""

import math
import time
from typing import ClassVar

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist, TwistStamped
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.control.gatekeeper import Gatekeeper, Ruling
from deepdecs_ros.nodes import messages, view
from deepdecs_ros.nodes.base import BUNDLE, RELIABLE, SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.process import run
from deepdecs_ros.robot.way_ahead import Command

_WATCHDOG_SECONDS = 0.05
_VIEW_SECONDS = 0.2
# A stop is repeated in case one is lost, but not for ever: a teleop that shares cmd_vel must get through.
_REPEAT_STOP_SECONDS = 1.0


class GateNode(ManagedNode):
    """Passes, slows or stops each command, by the rules of `Gatekeeper`."""

    NAME = "gate"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "stamped_input": Setting(False, "cmd_vel_in is TwistStamped instead of Twist."),
        "stamped_output": Setting(False, "cmd_vel is TwistStamped instead of Twist."),
        "base_frame": Setting("base_link", "frame_id of the caption in RViz, and of commands that came without one."),
        "decision_timeout": Setting(0.3, "Seconds without a decision after which the gate stops.", (0.1, 60.0)),
    }

    def configure(self) -> None:
        self._bundle = self.load_bundle()

    def activate(self) -> None:
        self._stamped, self._frame = self.setting("stamped_output"), self.setting("base_frame")
        self._keeper = Gatekeeper(self._bundle, timeout=self.setting("decision_timeout"))
        self._command = Command(0j, 0.0)  # the last that came
        self._ruling, self._passed_at = Ruling(0, 0), -math.inf
        self._commands = self.advertise(TwistStamped if self._stamped else Twist, "cmd_vel")
        self._view = self.advertise(MarkerArray, "view")
        self.listen(TwistStamped if self.setting("stamped_input") else Twist, "cmd_vel_in", self._on_command, SENSOR)
        self.listen(DiagnosticArray, "decision", self._on_decision, RELIABLE)
        self.every(_WATCHDOG_SECONDS, self._watch)
        self.every(_VIEW_SECONDS, self._show)

    def deactivate(self) -> None:
        self._send(Twist())

    def _on_command(self, message: Twist | TwistStamped) -> None:
        twist = messages.twist_in(message)
        self._command = messages.command_from(twist)
        ruling = self._rule()
        if not ruling.passes:
            self._send(Twist())
            return
        for vector, factor in ((twist.linear, ruling.linear), (twist.angular, ruling.angular)):
            vector.x, vector.y, vector.z = vector.x * factor, vector.y * factor, vector.z * factor
        if self._stamped and twist is not message:
            self._commands.publish(message)
        else:
            self._send(twist)

    def _on_decision(self, message: DiagnosticArray) -> None:
        """A stop goes out at once, without waiting for the next command."""
        self._keeper.on_decision(messages.decision_from(message), time.monotonic())
        if self._ruling.passes and not self._rule().passes:
            self._send(Twist())

    def _watch(self) -> None:
        """Notices a silent controller while no command comes, and repeats a stop."""
        was_passing = self._ruling.passes
        if not self._rule().passes and (was_passing or time.monotonic() - self._passed_at < _REPEAT_STOP_SECONDS):
            self._send(Twist())

    def _rule(self) -> Ruling:
        """On the last command, which the drive may still be following."""
        now = time.monotonic()
        ruling = self._ruling = self._keeper.rule(self._command, now)
        if ruling.passes:
            self._passed_at = now
        self.report_health(self._describe() if ruling.is_fault else "", otherwise=self._describe())
        return ruling

    def _describe(self) -> str:
        ruling = self._ruling
        if ruling.reason:
            return f"stopped: {ruling.reason}"
        asked = self._command.speed
        return "passing" + (f", {asked:.2f} m/s slowed to {asked * ruling.linear:.2f}" if ruling.linear < 1 else "")

    def _show(self) -> None:
        if self._view.get_subscription_count():
            decision, policy = self._keeper.decision, self._bundle.policy
            self._view.publish(view.caption(self._describe(), self._ruling, decision, policy, self._frame))

    def _send(self, twist: Twist) -> None:
        if self._stamped:
            twist = TwistStamped(header=messages.header(self.now(), self._frame), twist=twist)
        self._commands.publish(twist)


def main() -> int:
    return run(GateNode)
