"""cmd_vel_in, decision, in_the_way → cmd_vel, gate_status, stood_down, view."""

import math
import time
from typing import Any, ClassVar

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PointStamped, Twist, TwistStamped
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.control.gate import BLIND_SPEED, STOP, Gatekeeper, Ruling
from deepdecs_ros.control.records import Cause, Fault
from deepdecs_ros.control.status import GateStatus, Place, Progress, State
from deepdecs_ros.mobile.way_ahead import Command
from deepdecs_ros.nodes import messages, view
from deepdecs_ros.nodes.base import BUNDLE, RELIABLE, SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.drive import Drive
from deepdecs_ros.nodes.process import run
from deepdecs_ros.nodes.stand_down_service import StandDownService

_ROUND_SECONDS = 0.2
# A stop is repeated in case one is lost, but not for ever: a teleop that shares cmd_vel must get through.
_REPEAT_EVERY, _REPEAT_FOR = 0.05, 1.0
#: For how long a command shows that the planner wants to drive, and a place that someone is in the way.
_CURRENT_SECONDS = 1.5
_STILL = Command(0j, 0.0)


class GateNode(ManagedNode):
    """Passes, slows or stops each command, by the rules of `Gatekeeper`."""

    NAME = "gate"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "stamped_input": Setting(False, "cmd_vel_in is TwistStamped instead of Twist."),
        "stamped_output": Setting(False, "cmd_vel is TwistStamped instead of Twist."),
        "base_frame": Setting("base_link", "frame_id of the caption in RViz, and of commands that came without one."),
        "decision_timeout": Setting(0.3, "Seconds of age at which a decision or a command is void.", (0.1, 60.0)),
        "blind_speed": Setting(BLIND_SPEED, "Most m/s into a sector that the sensor does not see.", (0.0, 10.0)),
        "blocked_after": Setting(0.0, "Seconds of waiting that count as blocked; 0 asks the bundle.", (0.0, 86400.0)),
        "stand_down_seconds": Setting(0.0, "For how long ~/stand_down lets all through; 0 refuses.", (0.0, 600.0)),
    }

    def __init__(self, name: str | None = None, **options: Any) -> None:
        super().__init__(name, **options)
        self._drive = Drive(self)
        self._stand_down = StandDownService(self, self._enforce)
        self._sent, self._speed, self._is_moving = STOP, 0.0, False  # the last on cmd_vel
        self._repeat_until = -math.inf
        self._repeats = self.timeout(self._repeat_stop, lasting=True)
        self.every(_ROUND_SECONDS, self._make_round, lasting=True)

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        self._stand_down.check_settings()

    def activate(self) -> None:
        self._timeout = self.setting("decision_timeout")
        self._drive.read_settings()
        self._keeper = Gatekeeper(self._bundle, timeout=self._timeout, blind_speed=self.setting("blind_speed"))
        self._progress = Progress(self.setting("blocked_after") or self._bundle.kind.assumed.patience)
        self._asked, self._command = Twist(), _STILL  # the last that came, in both forms
        self._asked_at, self._answered = 0, 0
        self._late: Fault | None = None  # of that command
        self._in_the_way: tuple[int, Place | None] = (0, None)
        self._ruling = STOP
        self._statuses = self.advertise(DiagnosticArray, "gate_status")
        self._view = self.advertise(MarkerArray, "view")
        self._stand_down.open()
        # Of messages that wait together, the decision is taken before the command that it bears on.
        self.listen_with_age(DiagnosticArray, "decision", self._on_decision, RELIABLE, self._timeout)
        kind = TwistStamped if self.setting("stamped_input") else Twist
        self.listen_with_age(kind, "cmd_vel_in", self._on_command, SENSOR, self._timeout)
        self.listen(PointStamped, "in_the_way", self._on_in_the_way, SENSOR)
        self._silence = self.timeout(self._enforce)

    def deactivate(self) -> None:
        self._send(STOP)
        self._start_repeating()
        self._stand_down.end()

    def finish(self) -> None:
        self._drive.send_last_zero()

    def _on_command(self, message: Twist | TwistStamped, age: float) -> None:
        now, header = self.now(), getattr(message, "header", None)
        if header and (stamp := messages.stamp_of(message)):
            age = max(age, (now - stamp) / 1e9)
        self._late = Fault(Cause.STALE, f"the command is {age:.3g} s old") if age > self._timeout else None
        self._asked = Twist() if self._late else messages.twist_in(message)
        self._command, self._asked_at = messages.command_from(self._asked), now
        self._keeper.ramp.on_command(now)
        self._send(self._rule(), header)
        self._answered += 1
        self._report()

    def _on_decision(self, message: DiagnosticArray, age: float) -> None:
        earlier, decision = self._keeper.decision, messages.decision_from(message)
        self._keeper.on_decision(decision, time.monotonic() - age)
        if decision != earlier:
            self._enforce()
        self._silence.restart(max(self._timeout - age, _REPEAT_EVERY))

    def _on_in_the_way(self, message: PointStamped) -> None:
        self._in_the_way = (self.now(), messages.place_from(message))

    def _enforce(self) -> None:
        """A stop or a lower speed goes out at once, since the drive may still be following the last command."""
        ruling = self._rule()
        if self._is_moving and ruling.is_below(self._sent):
            # An old command must not be sent again, however slowly: the drive may have timed out and stopped.
            self._send(ruling if self._keeper.ramp.is_streaming(self.now()) else STOP)
        self._report()

    def _make_round(self) -> None:
        """A drive that has only now been found may be following what an earlier gate told it."""
        if self._drive.has_new_listener() and not self._is_moving:
            self._start_repeating()
            self._repeat_stop()
        if not self.is_active:
            return
        if self._late and not self._is_current(self._asked_at):
            self._late = None
        self._enforce()
        self._stand_down.announce()
        if self._view.get_subscription_count():
            shown = (self._ruling, self._keeper.decision, self._bundle.policy, self.setting("base_frame"))
            self._view.publish(view.caption(self._describe(), *shown))

    def _start_repeating(self) -> None:
        self._repeat_until = time.monotonic() + _REPEAT_FOR
        self._repeats.restart(_REPEAT_EVERY)

    def _repeat_stop(self) -> None:
        if self._is_moving or time.monotonic() > self._repeat_until:
            return
        self._repeats.restart(_REPEAT_EVERY)
        # With leave to go, the answer to the planner's next command says it all.
        if not self.is_active or self._ruling.stops or not self._keeper.ramp.is_streaming(self.now()):
            self._drive.send(Twist())

    def _rule(self) -> Ruling:
        """On the last command."""
        if self._late:
            self._ruling = Ruling.of_fault(self._late)
        elif self._stand_down.seconds_left():
            self._ruling = self._keeper.rule_unseen(self._command)
        else:
            self._ruling = self._keeper.rule(self._command, time.monotonic())
        return self._ruling

    def _send(self, ruling: Ruling, header: Header | None = None) -> None:
        """What the ruling leaves of the last command."""
        twist = messages.scaled_twist(self._asked, ruling.linear, ruling.angular)
        twist.angular.z += ruling.steer
        self._drive.send(twist, header if ruling.passes else None)
        if self._is_moving and not ruling.passes:
            self._start_repeating()
        velocity = complex(twist.linear.x, twist.linear.y)
        self._sent, self._speed = ruling, Command(velocity, 0.0).speed
        self._is_moving = messages.moves(twist)
        self._keeper.ramp.on_output(velocity)

    def _report(self) -> None:
        """On /diagnostics, and on gate_status while someone listens."""
        now, ruling, decision = self.now(), self._ruling, self._keeper.decision
        is_asked = self._command.drives and self._is_current(self._asked_at)
        state, seconds = self._progress.update(now, ruling.state, is_asked=is_asked, speed=self._speed)
        seen_at, place = self._in_the_way
        place = place if state in (State.SLOWED, State.WAITING, State.BLOCKED) and self._is_current(seen_at) else None
        text = self._describe()
        if state is State.BLOCKED:
            by_whom = f" by someone at ({place.x:.1f}, {place.y:.1f}) in {place.frame}" if place else ""
            text = f"blocked for {seconds:.0f} s{by_whom}; {text}"
        warns = state in (State.BLOCKED, State.STOOD_DOWN) or (ruling.is_blind and is_asked)
        level = messages.ERROR if ruling.is_fault else messages.WARN
        self.report_health(text if warns or ruling.is_fault else "", level, otherwise=text)
        if self._statuses.get_subscription_count():
            figures = (seconds, self._speed, decision.stamp if decision else 0, self._answered)
            status = GateStatus(state, text, now, *figures, ruling.cause, place, warns or ruling.is_fault)
            self._statuses.publish(messages.gate_status_message(status, self.bundle_id))

    def _describe(self) -> str:
        ruling, asked = self._ruling, self._command.speed
        if ruling.state is State.STOOD_DOWN:
            return f"stood down for {self._stand_down.seconds_left():.0f} s more: people are not being watched"
        if ruling.state in (State.WAITING, State.FAULT):
            return f"stopped: {ruling.reason}"
        slowed = f", {asked:.2f} m/s slowed to {asked * ruling.linear:.2f}" if ruling.linear < 1 else ""
        return f"passing{slowed}" + (f": {ruling.reason}" if ruling.reason else "")

    def _is_current(self, stamp: int) -> bool:
        return abs(self.now() - stamp) <= _CURRENT_SECONDS * 1e9


def main() -> int:
    return run(GateNode)
