"""cmd_vel_in, decision → cmd_vel."""

import math
import time
from typing import ClassVar

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist, TwistStamped

from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, RELIABLE, SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.process import run

_WATCHDOG_SECONDS = 0.05
# A stop is repeated in case one is lost, but not for ever: a teleop that shares cmd_vel must get through.
_REPEAT_STOP_SECONDS = 1.0


class GateNode(ManagedNode):
    NAME = "gate"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "stamped_input": Setting(False, "cmd_vel_in is TwistStamped instead of Twist."),
        "stamped_output": Setting(False, "cmd_vel is TwistStamped instead of Twist."),
        "base_frame": Setting("base_link", "frame_id of stamped commands that came without one."),
        "decision_timeout": Setting(0.3, "Seconds without a decision after which the gate stops.", (0.1, 60.0)),
    }

    def configure(self) -> None:
        self._bundle = self.load_bundle().id

    def activate(self) -> None:
        self._stamped, self._timeout = self.setting("stamped_output"), self.setting("decision_timeout")
        self._frame = self.setting("base_frame")
        self._decision: Decision | None = None
        self._heard_at, self._open_at, self._was_open = 0.0, -math.inf, False
        self._commands = self.advertise(TwistStamped if self._stamped else Twist, "cmd_vel")
        self.listen(TwistStamped if self.setting("stamped_input") else Twist, "cmd_vel_in", self._on_command, SENSOR)
        self.listen(DiagnosticArray, "decision", self._on_decision, RELIABLE)
        self.every(_WATCHDOG_SECONDS, self._watch)

    def deactivate(self) -> None:
        self._send(Twist())

    def _is_open(self) -> bool:
        decision, now = self._decision, time.monotonic()
        if decision is None:
            fault = "no decision yet"
        elif now - self._heard_at > self._timeout:
            fault = "the controller is late or dead"
        elif not decision.fault and decision.bundle != self._bundle:
            fault = f"different bundles: the controller loaded {decision.bundle}, the gate {self._bundle}"
        else:
            fault = decision.fault
        self._was_open = not fault and decision is not None and not decision.safe
        if self._was_open:
            self._open_at = now
        self.report_health(fault and f"stopped: {fault}", otherwise="passing" if self._was_open else "stopped")
        return self._was_open

    def _on_decision(self, message: DiagnosticArray) -> None:
        self._decision, self._heard_at = messages.decision_from(message), time.monotonic()
        if self._was_open and not self._is_open():
            self._send(Twist())

    def _watch(self) -> None:
        was_open = self._was_open
        if not self._is_open() and (was_open or time.monotonic() - self._open_at < _REPEAT_STOP_SECONDS):
            self._send(Twist())

    def _on_command(self, command: Twist | TwistStamped) -> None:
        twist = getattr(command, "twist", command)
        finite = all(math.isfinite(getattr(vector, axis)) for vector in (twist.linear, twist.angular) for axis in "xyz")
        if not (self._is_open() and finite):
            self._send(Twist())
        elif self._stamped and twist is not command:
            self._commands.publish(command)
        else:
            self._send(twist)

    def _send(self, twist: Twist) -> None:
        if self._stamped:
            twist = TwistStamped(header=messages.header(self.get_clock().now().nanoseconds, self._frame), twist=twist)
        self._commands.publish(twist)


def main() -> int:
    return run(GateNode)
