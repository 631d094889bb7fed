"""What all the nodes share: parameters, the lifecycle, the bundle and diagnostics."""

import functools
import math
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile, qos_profile_sensor_data

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Now
from deepdecs_ros.errors import DeepDecsError, InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.executor import nanoseconds_on
from deepdecs_ros.nodes.intra_process import INNER_TOPICS, BusPublisher, IntraProcessBus

_SHORTEST_TIMEOUT = 0.001


class Timeout:
    """A one-shot timer. It costs nothing while it is restarted in time, where polling would wake the process."""

    def __init__(self, node: Node, clock: Clock, callback: Callable[[], None]) -> None:
        self._callback, self._due = callback, math.inf
        self.timer = node.create_timer(1.0, self._expire, clock=clock)
        self.timer.cancel()

    def restart(self, seconds: float) -> None:
        seconds = max(seconds, _SHORTEST_TIMEOUT)
        self._due, self.timer.timer_period_ns = time.monotonic() + seconds, round(seconds * 1e9)
        self.timer.reset()

    def hasten(self, seconds: float) -> None:
        """Restart it, unless it will expire sooner as it is."""
        if time.monotonic() + seconds < self._due:
            self.restart(seconds)

    def _expire(self) -> None:
        self._due = math.inf
        self.timer.cancel()
        self._callback()


Record = TypeVar("Record")
SENSOR = qos_profile_sensor_data
RELIABLE = QoSProfile(depth=10)
_DIAGNOSTIC_SECONDS = 1.0
_TYPES_LAST_SECONDS = 3.0
_CRASHED = 1
_MOST_ACK_SECONDS = 0.5


class Setting(NamedTuple):
    """One declaration gives a parameter's default, description and range.

    An active node applies a change to one that `is_dynamic`, and rejects a change to any other.
    """

    default: Any
    description: str
    limits: tuple[Any, Any] | None = None
    is_dynamic: bool = False
    is_read_only: bool = False
    takes_any_type: bool = False

    def descriptor(self) -> ParameterDescriptor:
        descriptor = ParameterDescriptor(
            description=self.description, read_only=self.is_read_only, dynamic_typing=self.takes_any_type
        )
        if self.limits and isinstance(self.default, float):
            descriptor.floating_point_range = [FloatingPointRange(from_value=self.limits[0], to_value=self.limits[1])]
        elif self.limits:
            descriptor.integer_range = [IntegerRange(from_value=self.limits[0], to_value=self.limits[1])]
        return descriptor


class _Publishers(NamedTuple):
    topic: str  # remapped
    number: int
    types: set[str]
    asked_at: float


BUNDLE = {"bundle": Setting("", "Path of the bundle.")}


class ManagedNode(LifecycleNode):
    """Subclasses write `configure` and `activate`. All that `activate` opens is closed on deactivating.

    Nodes with one `bus` call each other. One that `is_slow` keeps off it, and is spun in a thread of its own.
    """

    NAME: ClassVar[str]
    SETTINGS: ClassVar[dict[str, Setting]]

    def __init__(
        self, name: str | None = None, *, bus: IntraProcessBus | None = None, is_slow: bool = False, **options: Any
    ) -> None:
        super().__init__(name or self.NAME, **options)
        #: Set by a node that has finished its work; the process then ends with this code.
        self.exit_code: int | None = None
        self.failure = ""
        self.bundle_id = ""
        self.is_active, self.is_slow = False, is_slow
        self._bus = None if is_slow else bus
        self._subscribed: dict[str, type] = {}  # the topics that it listens to, by their names before remapping
        self._publishers_of: dict[str, _Publishers] = {}
        self._closers: list[Callable[[], object]] = []
        # Apart from those, since DDS tells every peer of a closing, and one that has died can stall that for seconds.
        self._topic_closers: list[Callable[[], object]] = []
        self._steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._health = (messages.WARN, "unconfigured")
        self._mismatch, self.has_crashed = "", False
        self._is_reconfigured = False  # whether a parameter has changed since `configure`
        self.add_on_set_parameters_callback(self._on_set_parameters)
        autostart = ParameterDescriptor(description="Configure and activate without a manager.", read_only=True)
        self.declare_parameter("autostart", True, autostart)
        for key, setting in self.SETTINGS.items():
            self.declare_parameter(key, setting.default, setting.descriptor())
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", RELIABLE)
        self.every(_DIAGNOSTIC_SECONDS, self._check_and_publish_health, lasting=True)

    def start(self) -> None:
        """Configure and activate, unless that is left to a lifecycle manager."""
        if self.setting("autostart") and self.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            self.trigger_activate()

    def setting(self, key: str) -> Any:
        return self.get_parameter(key).value

    def _on_set_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        """A new value either takes effect or is rejected."""
        known = self.get_parameters_by_prefix("")
        changed = {
            one.name: one.value for one in parameters if one.name not in known or one.value != known[one.name].value
        }
        for key, value in changed.items():
            reason, setting = "", self.SETTINGS.get(key)
            if value is None:
                reason = f"{key} must have a value"
            elif isinstance(value, float) and math.isnan(value) and not (setting and setting.takes_any_type):
                reason = f"{key} is NaN"  # which passes rclpy's range check
            elif self.is_active and not (setting and setting.is_dynamic):
                reason = f"{key} cannot change while the node is active: deactivate it first"
            if reason:
                return SetParametersResult(successful=False, reason=reason)
        if self.is_active:
            self.apply(changed)
        self._is_reconfigured |= bool(changed)
        return SetParametersResult(successful=True)

    def apply(self, settings: Mapping[str, Any]) -> None:
        """Take over new values of dynamic parameters, while active."""

    def clocks(self) -> Now:
        return Now(self.now(), time.monotonic())

    def now(self) -> int:
        """ROS time in nanoseconds, which is the simulator's if `use_sim_time` is set."""
        return nanoseconds_on(self.get_clock())

    def types_on(self, topic: str) -> set[str]:
        """The message types, such as `Twist`, that are published on a topic. Its name is remapped here."""
        known = self._publishers_of.get(topic) or _Publishers(self.resolve_topic_name(topic), 0, set(), 0.0)
        # Counting them is far quicker than asking for their types.
        count, now = self.count_publishers(known.topic), time.monotonic()
        if count != known.number or (count and now - known.asked_at > _TYPES_LAST_SECONDS):
            types = {one.topic_type.rpartition("/")[2] for one in self.get_publishers_info_by_topic(topic)}
            known = _Publishers(known.topic, count, types, now)
        self._publishers_of[topic] = known
        return known.types

    def load_bundle(self) -> Bundle:
        """The one that the parameter `bundle` names. Its id then goes with the node's diagnostics."""
        if not self.setting("bundle"):
            raise InputError("the parameter 'bundle' is not set")
        path = Path(self.setting("bundle"))
        try:
            status = path.stat()
            bundle = _load_bundle(path, status.st_ino, status.st_size, status.st_ctime_ns)
        except OSError:
            bundle = Bundle.load(path)  # says what is wrong
        self.bundle_id = bundle.id
        return bundle

    def configure(self) -> None:
        """Load and check. A DeepDecsError fails the transition."""

    def activate(self) -> None:
        """Open the topics and timers, with `listen`, `advertise` and `every`."""
        raise NotImplementedError

    def deactivate(self) -> None:
        """Send any last message, before the topics close."""

    def finish(self) -> None:
        """Send any last message, in any state, as the node shuts down or its process ends."""

    def listen(self, kind: type, topic: str, callback: Callable[..., None], qos: QoSProfile) -> Any:
        """Subscribe until deactivated. Returns the subscription, unless the topic is one between our own nodes."""
        self._subscribed[topic] = kind
        if self._bus and topic in INNER_TOPICS:
            self._closers.append(self._bus.listen(self, kind, topic, qos, callback))
            return None
        subscription = self.create_subscription(kind, topic, callback, qos)
        self._topic_closers.append(lambda: self.destroy_subscription(subscription))
        return subscription

    def listen_to_records(
        self, topic: str, decode: Callable[[Any], Record], callback: Callable[[Record], None]
    ) -> None:
        """On a topic of `DiagnosticArray` between our nodes. A record from this process comes as it is."""

        def on_message(message: DiagnosticArray) -> None:
            callback(decode(message))

        if self._bus:
            self._subscribed[topic] = DiagnosticArray
            self._closers.append(self._bus.listen(self, DiagnosticArray, topic, RELIABLE, on_message, callback))
        else:
            self.listen(DiagnosticArray, topic, on_message, RELIABLE)

    def advertise(
        self, kind: type, topic: str, qos: QoSProfile = RELIABLE, *, encode: Callable[[Any], Any] | None = None
    ) -> Any:
        """A publisher that lasts until deactivated. With `encode` it takes records."""
        publisher = self.create_publisher(kind, topic, qos)
        self._topic_closers.append(lambda: self.destroy_publisher(publisher))
        if not (self._bus and topic in INNER_TOPICS):
            return BusPublisher(publisher, encode) if encode else publisher
        wrapped, close = self._bus.advertise(publisher, encode)
        self._closers.append(close)
        return wrapped

    def every(self, seconds: float, callback: Callable[[], None], *, lasting: bool = False) -> None:
        """On the steady clock, so that a watchdog outlives a simulator. A `lasting` one outlives deactivating too."""
        close: Callable[[], object]
        if self._bus:
            close = self._bus.every(self, seconds, callback)
        else:
            close = functools.partial(self.destroy_timer, self.create_timer(seconds, callback, clock=self._steady))
        if not lasting:
            self._closers.append(close)

    def timeout(self, callback: Callable[[], None], *, lasting: bool = False) -> Timeout:
        """Likewise, but once after each `restart`."""
        timeout = Timeout(self, self._steady, callback)
        if not lasting:
            self._closers.append(lambda: self.destroy_timer(timeout.timer))
        return timeout

    def report_health(self, problem: str, level: bytes = messages.ERROR, *, otherwise: str = "ok") -> None:
        """An empty `problem` means OK, in the words of `otherwise`.

        A change of level goes out at once, and a change of words with the next regular report.
        """
        earlier_level, _ = self._health
        level, text = (level, problem) if problem else (messages.OK, otherwise)
        self._health = (level, text)
        if level != earlier_level:
            self._publish_health()

    def _check_and_publish_health(self) -> None:
        self._mismatch = self.check_connections()
        self._publish_health()

    def check_connections(self) -> str:
        """Once a second: why a topic cannot work, or empty."""
        return next(filter(None, map(self._wrong_type, self._subscribed)), "")

    def _wrong_type(self, topic: str) -> str:
        """ROS drops messages of another type without a word, and Twist for TwistStamped is a common slip."""
        expected, sent = self._subscribed[topic].__name__, self.types_on(topic)
        if not sent or expected in sent:
            return ""
        advice = "; see stamped_input" if expected.startswith("Twist") else ""
        name = self.resolve_topic_name(topic)
        return f"{name} carries {' and '.join(sorted(sent))}, and this node takes {expected}{advice}"

    def _publish_health(self) -> None:
        level, text = self._health
        if self._mismatch and self._mismatch not in text:
            level, text = messages.ERROR, f"{self._mismatch} ({text})"
        if not self._diagnostics.get_subscription_count():
            return
        name = self.get_fully_qualified_name()
        self._diagnostics.publish(messages.status_message(name, self.bundle_id, self.now(), level, text, {}))

    def crash(self, doing: str, error: Exception) -> None:
        """An unexpected exception is logged and shown, and ends the process."""
        self.failure, self.exit_code = f"crashed while {doing}: {type(error).__name__}: {error}", _CRASHED
        self.get_logger().fatal("".join([self.failure, "\n", *traceback.format_exception(error)]))
        self._health, self.has_crashed = (messages.ERROR, self.failure), True
        self._publish_health()

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("configure", self._configure, "inactive")

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        self.report_health("no data yet", messages.WARN)
        return self._transition("activate", self._open)

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("deactivate", self.stop, "inactive")

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self.report_health("unconfigured", messages.WARN)
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        return self._transition("shut down", self._shut_down, "shut down")

    def _transition(self, name: str, work: Callable[[], None], then: str = "") -> TransitionCallbackReturn:
        """rclpy would swallow any exception without a word."""
        try:
            work()
        except Exception as error:
            if not self.is_active:
                self.stop()
            if not isinstance(error, DeepDecsError):
                self.crash(f"trying to {name}", error)
                return TransitionCallbackReturn.ERROR
            self.failure = str(error)
            self.get_logger().error(f"cannot {name}: {error}")
            self.report_health(f"cannot {name}: {error}")
            return TransitionCallbackReturn.FAILURE
        if self.exit_code is None:
            self.failure = ""
        if then:
            self.report_health(then, messages.WARN)
        return TransitionCallbackReturn.SUCCESS

    def _configure(self) -> None:
        self.configure()
        self._is_reconfigured = False

    def _open(self) -> None:
        if self._is_reconfigured:
            self._configure()
        self.activate()
        self.is_active = True

    def stop(self) -> None:
        """Close all that `activate` opened."""
        try:
            self._stop_working()
        finally:
            _run_all(self._topic_closers)

    def _shut_down(self) -> None:
        try:
            self._finish_working()
        finally:
            _run_all(self._topic_closers)

    def _stop_working(self) -> None:
        was_active, self.is_active = self.is_active, False
        try:
            if was_active:
                self.deactivate()
        finally:
            self._subscribed.clear()
            _run_all(self._closers)

    def _finish_working(self) -> None:
        try:
            self._stop_working()
        finally:
            self.finish()

    def end(self) -> None:
        """Call it once, when the node is spun no more. Its topics are left to `destroy_node`."""
        try:
            self._finish_working()
        except Exception as error:
            self.crash("ending", error)
        if self.has_crashed:
            self._diagnostics.wait_for_all_acked(Duration(seconds=_MOST_ACK_SECONDS))

    def repeat_health(self) -> bool:
        """Returns whether anyone is there to hear it."""
        self._publish_health()
        return bool(self._diagnostics.get_subscription_count())

    def destroy_node(self) -> None:
        """rclpy leaves the state machine, which holds the DDS participant, whose threads may crash after main."""
        super().destroy_node()
        self._state_machine.destroy_when_not_in_use()


@functools.lru_cache(1)
def _load_bundle(path: Path, *version: int) -> Bundle:
    """The nodes of one process share a bundle, until its file changes."""
    return Bundle.load(path)


def _run_all(closers: list[Callable[[], object]]) -> None:
    while closers:
        closers.pop()()
