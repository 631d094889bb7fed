"""cmd_vel_in, decision → cmd_vel, view."""

import math
import time
from typing import ClassVar

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist, TwistStamped
from std_msgs.msg import Header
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
        self._asked, self._command = Twist(), Command(0j, 0.0)  # the last that came, in both forms
        self._sent = Ruling(0, 0)
        self._ruling, self._passed_at = Ruling(0, 0), -math.inf
        self._commands = self.advertise(TwistStamped if self._stamped else Twist, "cmd_vel")
        self._view = self.advertise(MarkerArray, "view")
        self.listen(TwistStamped if self.setting("stamped_input") else Twist, "cmd_vel_in", self._on_command, SENSOR)
        self.listen(DiagnosticArray, "decision", self._on_decision, RELIABLE)
        self.every(_WATCHDOG_SECONDS, self._watch)
        self.every(_VIEW_SECONDS, self._show)

    def deactivate(self) -> None:
        self._send(Ruling(0, 0))

    def _on_command(self, message: Twist | TwistStamped) -> None:
        self._asked = messages.twist_in(message)
        self._command = messages.command_from(self._asked)
        self._keeper.ramp.on_command(self.now())
        self._send(self._rule(), getattr(message, "header", None))

    def _on_decision(self, message: DiagnosticArray) -> None:
        """A stop or a lower speed goes out at once, without waiting for the next command."""
        self._keeper.on_decision(messages.decision_from(message), time.monotonic())
        if self._sent.passes and (ruling := self._rule()).is_below(self._sent):
            # An old command must not be sent again, however slowly: the drive may have timed out and stopped.
            self._send(ruling if self._keeper.ramp.is_streaming(self.now()) else Ruling(0, 0))

    def _watch(self) -> None:
        """Notices a silent controller while no command comes, and repeats a stop."""
        ruling = self._rule()
        if (
            ruling.reason
            and not ruling.passes
            and (self._sent.passes or time.monotonic() - self._passed_at < _REPEAT_STOP_SECONDS)
        ):
            self._send(ruling)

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

    def _send(self, ruling: Ruling, header: Header | None = None) -> None:
        """What the ruling leaves of the last command."""
        twist = messages.scaled_twist(self._asked, ruling.linear, ruling.angular)
        self._sent = ruling
        self._keeper.ramp.on_output(complex(twist.linear.x, twist.linear.y))
        if self._stamped:
            header = header if header and ruling.passes else messages.header(self.now(), self._frame)
            twist = TwistStamped(header=header, twist=twist)
        self._commands.publish(twist)


def main() -> int:
    return run(GateNode)
