"""cmd_vel_in, decision, free_space, in_the_way → cmd_vel, gate_status, stood_down, view. See `control.gate`."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PointStamped, Twist, TwistStamped
from rclpy.duration import Duration
from rclpy.qos import QoSProfile
from sensor_msgs.msg import Image
from std_msgs.msg import Bool, Header
from std_srvs.srv import SetBool
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.control.gate import ZERO, Gate, Limits
from deepdecs_ros.control.records import Cause, Fault, Now
from deepdecs_ros.control.status import GateStatus, Place, Progress, State
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.free_space import Hazard
from deepdecs_ros.nodes import messages, view
from deepdecs_ros.nodes.base import BUNDLE, RELIABLE, SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.process import run

_STATUS_PERIOD = 0.2
_SHADOW = "shadow mode: nobody is protected, and nothing is sent to the drive"
#: A stop is repeated in case one is lost, but not for ever: a teleop that shares cmd_vel must get through.
_REPEAT_PERIOD, _REPEAT_SECONDS = 0.05, 1.0
#: A best-effort reader acknowledges nothing, and a reader drops what it has not taken once the writer is gone.
_LAST_ZEROS = 4
#: For the last zeros in all, and for their acknowledgement. A dead subscriber can stall each message for a second.
_SHUTDOWN_SECONDS, _ACK_SECONDS = 2.0, 1.0
_SHORTEST_WATCH, _LONGEST_WATCH = 0.01, 60.0
_IN_THE_WAY_SECONDS = 1.5
#: A delay that has been constant for this long is an offset between two computers' clocks.
_OFFSET_SECONDS = 1.0


class MessageAge:
    """The time that one topic's messages spent in transit or in a queue, less the offset of the sender's clock."""

    def __init__(self) -> None:
        self._offset = 0.0
        self._first_late: tuple[float, float] | None = None  # of an unbroken run: when it was taken, and its delay

    def measure(self, sent: float, taken: float, limit: float) -> float:
        """Times are seconds on each computer's wall clock. A message older than `limit` is late."""
        delay = taken - sent
        if delay - self._offset <= limit:
            self._offset, self._first_late = min(self._offset, delay), None
        elif self._first_late is None or abs(delay - self._first_late[1]) > limit:
            self._first_late = (taken, delay)
        elif taken - self._first_late[0] >= _OFFSET_SECONDS + limit:
            self._offset, self._first_late = delay, None
        return delay - self._offset


class Drive:
    """The publisher on `cmd_vel`. Many drives follow their last command for ever, so a zero must not be lost.

    It lives as long as the node, in any lifecycle state: destroying a publisher may drop its last message.
    In shadow mode it is on a topic of its own, so that no code path can reach the drive.
    """

    def __init__(self, node: ManagedNode) -> None:
        self._node, self._topic = node, "cmd_vel_shadow" if node.setting("shadow") else "cmd_vel"
        self._publisher: Any = None
        self._subscribers = 0
        self.open()

    def open(self) -> None:
        """With the type that `stamped_output` names."""
        kind = TwistStamped if self._node.setting("stamped_output") else Twist
        if self._publisher is None or self._publisher.msg_type is not kind:
            if self._publisher is not None:
                self._node.destroy_publisher(self._publisher)
            self._publisher, self._subscribers = self._node.create_publisher(kind, self._topic, RELIABLE), 0

    def has_new_subscriber(self) -> bool:
        """Since the last call."""
        earlier, self._subscribers = self._subscribers, self._publisher.get_subscription_count()
        return bool(self._subscribers > earlier)

    def type_mismatch(self) -> str:
        """Names a subscriber that can hear nothing because it expects another type."""
        sent, topic = self._publisher.msg_type.__name__, self._publisher.topic_name
        if self._node.count_subscribers(topic) > self._publisher.get_subscription_count():
            for one in self._node.get_subscriptions_info_by_topic(self._topic):
                if (taken := one.topic_type.rpartition("/")[2]) != sent:
                    return f"{one.node_name} takes {taken} on {topic}, and the gate sends {sent}; see stamped_output"
        return ""

    def bypass(self) -> str:
        """Names the other publishers on the topic, whose commands nothing checks."""
        topic = self._publisher.topic_name
        if self._node.count_publishers(topic) < 2:
            return ""
        # By name, since a gate that was killed stays listed for a while beside its successor.
        publishers = self._node.get_publishers_info_by_topic(self._topic)
        others = {one.node_name for one in publishers} - {self._node.get_name()}
        return f"{', '.join(sorted(others))} can bypass the gate on {topic}" if others else ""

    def send(self, command: Command, header: Header | None = None) -> None:
        message = messages.twist_message(command)
        if self._publisher.msg_type is TwistStamped:
            header = header or messages.header(self._node.now(), self._node.setting("base_frame"))
            message = TwistStamped(header=header, twist=message)
        self._publisher.publish(message)

    def send_last_zero(self) -> None:
        """Returns once every reliable subscriber has it, or has had a second to say so."""
        deadline = time.monotonic() + _SHUTDOWN_SECONDS
        self.send(ZERO)
        if not self._publisher.get_subscription_count():
            return
        for _ in range(_LAST_ZEROS):
            self.send(ZERO)
            time.sleep(_REPEAT_PERIOD)
            if time.monotonic() > deadline:
                return
        seconds_left = max(deadline - time.monotonic(), 0.0)
        self._publisher.wait_for_all_acked(Duration(seconds=min(seconds_left, _ACK_SECONDS)))


def _limit(name: str, description: str, low: float, high: float) -> dict[str, Setting]:
    return {name: Setting(getattr(Limits, name), description, (low, high), is_dynamic=True)}


class GateNode(ManagedNode):
    NAME = "gate"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "shadow": Setting(False, "Send nothing to the drive, and only show what the gate would do.", is_read_only=True),
        "stamped_input": Setting(False, "cmd_vel_in is TwistStamped instead of Twist."),
        "stamped_output": Setting(False, "cmd_vel is TwistStamped instead of Twist."),
        "base_frame": Setting("base_link", "frame_id of the RViz caption and of unstamped commands.", is_dynamic=True),
        "blocked_after": Setting(
            0.0, "Seconds of waiting that count as blocked; 0: the bundle's.", (0.0, 86400.0), True
        ),
        **_limit("decision_timeout", "Age in seconds at which a decision or an arriving command is void.", 0.15, 60.0),
        **_limit("command_timeout", "Seconds without a command after which the gate sends zero.", 0.05, 3600.0),
        **_limit("max_speed", "In m/s, and never above the bundle's; 0: the bundle's, or else 2.", 0.0, 100.0),
        **_limit("max_turn_rate", "In rad/s.", 0.01, 100.0),
        **_limit("blind_speed", "In m/s, into space that no sensor has seen.", 0.0, 10.0),
        **_limit("stand_down_seconds", "For how long ~/stand_down bypasses the check; 0 refuses.", 0.0, 600.0),
    }

    def __init__(self, name: str | None = None, **options: Any) -> None:
        super().__init__(name, **options)
        self._drive, self._is_moving, self._is_shadow = Drive(self), False, bool(self.setting("shadow"))
        self._repeat_until = -math.inf
        self._repeats = self.timeout(self._repeat_stop, lasting=True)
        self.every(_STATUS_PERIOD, self._on_timer, lasting=True)
        self.create_service(SetBool, "~/stand_down", self._on_stand_down)

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        if self._is_shadow:
            self.get_logger().warning(_SHADOW)
        elif (topic := self.resolve_topic_name("cmd_vel")) == self.resolve_topic_name("cmd_vel_in"):
            raise InputError(f"cmd_vel_in and cmd_vel are both {topic}, which is right only in shadow mode")

    def activate(self) -> None:
        self._drive.open()
        self._gate, self._progress = Gate(self._bundle), Progress(math.inf)
        self.apply({key: self.setting(key) for key in self.SETTINGS})
        self._commands, self._is_stood_down, self._bypass = 0, False, ""
        self._in_the_way: tuple[int, Place | None] = (0, None)
        self._fixed_frame = ""
        self._statuses = self.advertise(DiagnosticArray, "gate_status")
        self._stood_down = self.advertise(Bool, "stood_down")
        self._view = self.advertise(MarkerArray, "view")
        # Of messages that wait together, these are taken before the command that they bear on.
        self.listen(Image, "free_space", self._on_free_space, RELIABLE)
        self._listen_with_age(DiagnosticArray, "decision", self._on_decision, RELIABLE)
        kind = TwistStamped if self.setting("stamped_input") else Twist
        self._listen_with_age(kind, "cmd_vel_in", self._on_command, SENSOR)
        self.listen(PointStamped, "in_the_way", self._on_in_the_way, SENSOR)
        self._watchdog = self.timeout(self._on_timeout)

    def apply(self, settings: Mapping[str, Any]) -> None:
        limits = {key: value for key, value in settings.items() if hasattr(Limits, key)}
        self._gate.limits = dataclasses.replace(self._gate.limits, **limits)
        if "blocked_after" in settings:
            world = self._bundle.world
            self._progress.patience = settings["blocked_after"] or (world.patience if world else math.inf)

    def deactivate(self) -> None:
        self._send(ZERO)
        self._start_repeating()
        self._gate.stand_down(False, self.clocks())
        self._announce_stand_down()

    def finish(self) -> None:
        self._drive.send_last_zero()

    def check_connections(self) -> str:
        mismatch = super().check_connections() or self._drive.type_mismatch()
        if self.is_active:
            self._gate.external_fault = Fault(Cause.WRONG_TYPE, mismatch) if mismatch else None
            self._bypass = self._drive.bypass()
        return mismatch

    def _listen_with_age(self, kind: type, topic: str, callback: Callable[[Any, float], None], qos: QoSProfile) -> None:
        age = MessageAge()

        def on_message(message: Any, info: dict[str, Any]) -> None:
            sent = info["source_timestamp"] / 1e9  # 0 from a middleware that does not say
            callback(message, age.measure(sent, time.time(), self._gate.limits.decision_timeout) if sent else 0.0)

        self.listen(kind, topic, on_message, qos)

    def _on_command(self, message: Twist | TwistStamped, age: float) -> None:
        now, header = self.clocks(), getattr(message, "header", None)
        if header and (stamp := messages.stamp_of(message)):
            age = max(age, (now.ros - stamp) / 1e9)
        output = self._gate.on_command(Command.of(message), now, age)
        self._send(output.command, header)
        self._commands += 1
        self._report(now)
        self._watchdog.hasten(self._seconds_to_timeout(now))

    def _on_decision(self, message: DiagnosticArray, age: float) -> None:
        earlier, decision = self._gate.decision, messages.decision_from(message)
        self._gate.on_decision(decision, time.monotonic() - age)
        now = self.clocks()
        self._update(now, is_news=decision != earlier)
        self._watchdog.restart(self._seconds_to_timeout(now))

    def _on_timeout(self) -> None:
        self._update(now := self.clocks())
        self._watchdog.restart(self._seconds_to_timeout(now))

    def _seconds_to_timeout(self, now: Now) -> float:
        """Never so few that it would spin, as when sim time stands still just short of the command's timeout."""
        return min(max(self._gate.seconds_to_timeout(now), _SHORTEST_WATCH), _LONGEST_WATCH)

    def _on_free_space(self, message: Image) -> None:
        self._fixed_frame = message.header.frame_id
        try:
            self._gate.on_surroundings(messages.surroundings_from(message))
        except InputError as error:
            self._gate.on_surroundings(Fault(Cause.MALFORMED, str(error)))
        self._update(self.clocks(), is_news=False)

    def _on_in_the_way(self, message: PointStamped) -> None:
        self._in_the_way = (self.now(), messages.place_from(message))

    def _on_stand_down(self, request: Any, response: Any) -> Any:
        seconds = self.setting("stand_down_seconds")
        if not self.is_active:
            response.message = "the gate is not active"
        elif request.data and not seconds:
            response.message = "not allowed: the parameter stand_down_seconds is 0"
        else:
            self._gate.stand_down(request.data, self.clocks())
            self._announce_stand_down()
            self._update(self.clocks())
            response.success = True
            response.message = f"stood down for {seconds:g} s" if request.data else "watching for people"
        return response

    def _on_timer(self) -> None:
        # A drive that has only now been discovered may still be following an earlier gate's command.
        if self._drive.has_new_subscriber() and not self._is_moving:
            self._start_repeating()
            self._repeat_stop()
        if not self.is_active:
            return
        self._update(self.clocks())
        self._announce_stand_down()
        if self._view.get_subscription_count():
            shown = (self._gate.output, self._gate.decision, self._bundle.policy, self.setting("base_frame"))
            self._view.publish(view.caption(self._describe(), *shown, _SHADOW if self._is_shadow else ""))

    def _update(self, now: Now, *, is_news: bool = True) -> None:
        """A stop or a lower speed goes out at once, since the drive is still following the last command."""
        lower = self._gate.update(now)
        if lower is not None:
            self._send(lower)
        if is_news or lower is not None:
            self._report(now)

    def _send(self, command: Command, header: Header | None = None) -> None:
        was_moving, self._is_moving = self._is_moving, command != ZERO
        self._drive.send(command, header if self._is_moving else None)
        if was_moving and not self._is_moving:
            self._start_repeating()

    def _start_repeating(self) -> None:
        self._repeat_until = time.monotonic() + _REPEAT_SECONDS
        self._repeats.restart(_REPEAT_PERIOD)

    def _repeat_stop(self) -> None:
        if self._is_moving or time.monotonic() > self._repeat_until:
            return
        self._repeats.restart(_REPEAT_PERIOD)
        # While the robot may drive, the answer to the planner's next command is enough.
        if not self.is_active or self._gate.output.state.stops or not self._gate.is_streaming(self.clocks()):
            self._drive.send(ZERO)

    def _announce_stand_down(self) -> None:
        """True for as long as it lasts, and false once. In shadow mode too, the controller does not drive."""
        earlier, self._is_stood_down = self._is_stood_down, bool(self._gate.stand_down_left(self.clocks()))
        if earlier or self._is_stood_down or self._is_shadow:
            self._stood_down.publish(Bool(data=self._is_stood_down or self._is_shadow))
        if earlier != self._is_stood_down:
            self.get_logger().warning("stood down" if self._is_stood_down else "watching for people again")

    def _report(self, clocks: Now) -> None:
        """On /diagnostics, and on gate_status while someone subscribes."""
        now, gate, output = clocks.ros, self._gate, self._gate.output
        is_asked = gate.command.drives or output.place is not None
        state, seconds = self._progress.update(now, output.state, is_asked=is_asked, speed=gate.sent.speed)
        seen_at, place = self._in_the_way
        if state not in (State.SLOWED, State.WAITING, State.BLOCKED) or abs(now - seen_at) > _IN_THE_WAY_SECONDS * 1e9:
            place = None
        if output.place is not None:
            place = Place(output.place.real, output.place.imag, self._fixed_frame)
        text = self._describe() + (f"; {self._bypass}" if self._bypass else "")
        if state is State.BLOCKED:
            where = f" at ({place.x:.1f}, {place.y:.1f}) in {place.frame}" if place else ""
            text = f"blocked for {seconds:.0f} s{where}; {text}"
        if self._is_shadow:
            unheard = "" if self._commands else f"; no command yet on {self.resolve_topic_name('cmd_vel_in')}"
            text = f"{_SHADOW}. It would be {text}{unheard}"
        is_exposed = output.hazard is Hazard.UNKNOWN_SPACE or bool(self._bypass) or self._is_shadow
        warns = state in (State.BLOCKED, State.STOOD_DOWN, State.FAULT) or is_exposed
        self.report_health(text if warns else "", messages.ERROR if output.is_fault else messages.WARN, otherwise=text)
        if self._statuses.get_subscription_count():
            figures = (seconds, gate.sent.speed, gate.decision.stamp if gate.decision else 0, self._commands)
            status = GateStatus(state, text, now, *figures, output.cause, place, warns, output.hazard, self._is_shadow)
            self._statuses.publish(messages.gate_status_message(status, self.bundle_id))

    def _describe(self) -> str:
        output, asked = self._gate.output, self._gate.command.speed
        if output.state is State.STOOD_DOWN:
            return (
                f"stood down for {self._gate.stand_down_left(self.clocks()):.0f} s more: people are not being watched"
            )
        if output.state.stops:
            return f"stopped: {output.why}"
        if output.state is State.PASSING:
            return "passing"
        return (
            f"slowed from {asked:.2f} to {output.command.speed:.2f} m/s: {output.why}"
            if asked
            else f"slowed: {output.why}"
        )


def main() -> int:
    return run(GateNode)
