"""What all the nodes share: parameters, the lifecycle, the bundle and diagnostics."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.qos import QoSProfile, qos_profile_sensor_data

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import DeepDecsError, InputError
from deepdecs_ros.nodes import messages

SENSOR = qos_profile_sensor_data
RELIABLE = QoSProfile(depth=10)
_DIAGNOSTIC_SECONDS = 1.0


class Setting(NamedTuple):
    """One declaration gives a parameter's default, description and range. It is read on configuring."""

    default: Any
    description: str
    limits: tuple[Any, Any] | None = None

    def descriptor(self) -> ParameterDescriptor:
        descriptor = ParameterDescriptor(description=self.description)
        if self.limits and isinstance(self.default, float):
            descriptor.floating_point_range = [FloatingPointRange(from_value=self.limits[0], to_value=self.limits[1])]
        elif self.limits:
            descriptor.integer_range = [IntegerRange(from_value=self.limits[0], to_value=self.limits[1])]
        return descriptor


BUNDLE = {"bundle": Setting("", "Path of the bundle.")}
AUTOSTART = {"autostart": Setting(True, "Configure and activate without a lifecycle manager.")}


class ManagedNode(LifecycleNode):
    """Subclasses write `configure` and `activate`. All that `activate` opens is closed on deactivating."""

    NAME: ClassVar[str]
    SETTINGS: ClassVar[dict[str, Setting]]

    def __init__(self, name: str | None = None, **options: Any) -> None:
        super().__init__(name or self.NAME, **options)
        for key, setting in {**AUTOSTART, **self.SETTINGS}.items():
            self.declare_parameter(key, setting.default, setting.descriptor())
        #: Set by a node that has finished its work; the process then ends with this code.
        self.exit_code: int | None = None
        self.failure = ""
        self.bundle_id = ""
        self._closers: list[Callable[[], object]] = []
        self._steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._health = (messages.WARN, "unconfigured")
        self._misfit = ""
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", RELIABLE)
        self.create_timer(_DIAGNOSTIC_SECONDS, self._check_and_publish_health, clock=self._steady)

    def start(self) -> None:
        """Configure and activate, unless that is left to a lifecycle manager."""
        if self.setting("autostart") and self.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            self.trigger_activate()

    def setting(self, key: str) -> Any:
        return self.get_parameter(key).value

    def now(self) -> int:
        """ROS time in nanoseconds, which is the simulator's if `use_sim_time` is set."""
        return int(self.get_clock().now().nanoseconds)

    def types_on(self, topic: str) -> set[str]:
        """The message types, such as `Twist`, that are published on a topic of this full name."""
        return {publisher.topic_type.rpartition("/")[2] for publisher in self.get_publishers_info_by_topic(topic)}

    def load_bundle(self) -> Bundle:
        """The one that the parameter `bundle` names. Its id then goes with the node's diagnostics."""
        if not self.setting("bundle"):
            raise InputError("the parameter 'bundle' is not set")
        bundle = Bundle.load(self.setting("bundle"))
        self.bundle_id = bundle.id
        return bundle

    def configure(self) -> None:
        """Load and check. A DeepDecsError fails the transition."""

    def activate(self) -> None:
        """Open the topics and timers, with `listen`, `advertise` and `every`."""
        raise NotImplementedError

    def deactivate(self) -> None:
        """Say a last word, before the topics close."""

    def listen(self, kind: type, topic: str, callback: Callable[[Any], None], qos: QoSProfile) -> Any:
        """Subscribe until deactivated."""
        subscription = self.create_subscription(kind, topic, callback, qos)
        self._closers.append(lambda: self.destroy_subscription(subscription))
        return subscription

    def advertise(self, kind: type, topic: str, qos: QoSProfile = RELIABLE) -> Any:
        """A publisher that lasts until deactivated."""
        publisher = self.create_publisher(kind, topic, qos)
        self._closers.append(lambda: self.destroy_publisher(publisher))
        return publisher

    def every(self, seconds: float, callback: Callable[[], None]) -> None:
        """On the steady clock, so that a watchdog outlives a simulator."""
        timer = self.create_timer(seconds, callback, clock=self._steady)
        self._closers.append(lambda: self.destroy_timer(timer))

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
        self._misfit = next(filter(None, map(self._wrong_type, self.subscriptions)), "")
        self._publish_health()

    def _wrong_type(self, subscription: Any) -> str:
        """ROS drops messages of another type without a word, and Twist for TwistStamped is a common slip."""
        expected, topic = subscription.msg_type.__name__, subscription.topic_name
        sent = self.types_on(topic)
        if not sent or expected in sent:
            return ""
        advice = "; see stamped_input" if expected.startswith("Twist") else ""
        return f"{topic} carries {' and '.join(sorted(sent))}, and this node takes {expected}{advice}"

    def _publish_health(self) -> None:
        level, text = self._health
        if self._misfit:
            level, text = messages.ERROR, f"{self._misfit} ({text})"
        name = self.get_fully_qualified_name()
        self._diagnostics.publish(messages.status_message(name, self.bundle_id, self.now(), level, text, {}))

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        try:
            self.configure()
        except DeepDecsError as error:
            self.failure = str(error)
            self.get_logger().error(f"cannot configure: {error}")
            self.report_health(f"cannot configure: {error}")
            return TransitionCallbackReturn.FAILURE
        self.failure = ""
        self.report_health("inactive", messages.WARN)
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        self.report_health("no data yet", messages.WARN)
        self.activate()
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        self.stop()
        self.report_health("inactive", messages.WARN)
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self.report_health("unconfigured", messages.WARN)
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        self.stop()
        self.report_health("shut down", messages.WARN)
        return TransitionCallbackReturn.SUCCESS

    def stop(self) -> None:
        """Close all that `activate` opened. It does nothing to a node that is not active."""
        if self._closers:
            self.deactivate()
        while self._closers:
            self._closers.pop()()
