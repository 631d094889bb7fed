"""Handing records and messages on by calls, between nodes that share a process and a thread.

A topic is handed on by calls while all its publishers are here, and is serialised only while someone else listens. Once
any other publisher shows up, it goes through ROS like any topic, so that nobody's messages are missed or heard twice.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile

#: The topics between the nodes. The robot's own always go through ROS.
INNER_TOPICS = frozenset({"observation", "prediction", "verdict", "decision", "truth", "drift", "guarantee"})
_SURVEY_SECONDS = 1.0


@dataclass(eq=False)
class _Inlet:
    node: Node
    subscribe: Callable[[], Any]
    on_message: Callable[[Any], None]
    on_record: Callable[[Any], None] | None
    subscription: Any = None

    def connect(self, through_ros: bool) -> None:
        if through_ros and self.subscription is None:
            self.subscription = self.subscribe()
        elif not through_ros and self.subscription is not None:
            self.node.destroy_subscription(self.subscription)
            self.subscription = None


@dataclass
class _Line:
    """One topic's ends in this process."""

    inlets: list[_Inlet] = field(default_factory=list)
    outlets: int = 0
    by_calls: bool = False


class Outlet:
    """Stands in a publisher's place. With `encode` it takes records, and makes a message only if one is needed."""

    def __init__(self, publisher: Any, encode: Callable[[Any], Any] | None, line: _Line | None = None) -> None:
        self._publisher, self._encode, self._line = publisher, encode, line or _Line()

    def get_subscription_count(self) -> int:
        return int(self._publisher.get_subscription_count()) + len(self._line.inlets) * self._line.by_calls

    def publish(self, item: Any) -> None:
        """To other processes first: the gate must not wait for a monitor."""
        message = None
        if self._publisher.get_subscription_count():
            message = self._message_of(item)
            self._publisher.publish(message)
        for inlet in self._line.inlets if self._line.by_calls else ():
            if self._encode and inlet.on_record:
                inlet.on_record(item)
            else:
                message = message or self._message_of(item)
                inlet.on_message(message)

    def _message_of(self, item: Any) -> Any:
        return self._encode(item) if self._encode else item


class Switchboard:
    """Each method that opens something returns what closes it."""

    def __init__(self) -> None:
        self._lines: dict[str, _Line] = defaultdict(_Line)  # by full name
        self._rounds: dict[float, list[Callable[[], None]]] = {}  # by period
        self._clock = Clock(clock_type=ClockType.STEADY_TIME)

    def listen(
        self,
        node: Node,
        kind: type,
        topic: str,
        qos: QoSProfile,
        on_message: Callable[[Any], None],
        on_record: Callable[[Any], None] | None = None,
    ) -> Callable[[], None]:
        name = node.resolve_topic_name(topic)
        inlet = _Inlet(node, lambda: node.create_subscription(kind, topic, on_message, qos), on_message, on_record)
        self._lines[name].inlets.append(inlet)
        self._route(name)

        def close() -> None:
            inlet.connect(through_ros=False)
            self._lines[name].inlets.remove(inlet)

        return close

    def advertise(self, publisher: Any, encode: Callable[[Any], Any] | None) -> tuple[Outlet, Callable[[], None]]:
        name, line = publisher.topic_name, self._lines[publisher.topic_name]
        line.outlets += 1
        self._route(name)

        def close() -> None:
            line.outlets -= 1
            self._route(name)

        return Outlet(publisher, encode, line), close

    def every(self, node: Node, seconds: float, callback: Callable[[], None]) -> Callable[[], None]:
        """All that have one period share a timer, since waking the process costs more than most of them do."""
        if not self._rounds:
            self._start_round(node, _SURVEY_SECONDS).append(self._survey)
        callbacks = self._rounds[seconds] if seconds in self._rounds else self._start_round(node, seconds)
        callbacks.append(callback)
        return lambda: callbacks.remove(callback)

    def _start_round(self, node: Node, seconds: float) -> list[Callable[[], None]]:
        callbacks = self._rounds[seconds] = []

        def call_all() -> None:
            for callback in tuple(callbacks):
                callback()

        node.create_timer(seconds, call_all, clock=self._clock)
        return callbacks

    def _survey(self) -> None:
        for name in self._lines:
            self._route(name)

    def _route(self, name: str) -> None:
        line = self._lines[name]
        line.by_calls = (
            bool(line.inlets and line.outlets) and line.inlets[0].node.count_publishers(name) <= line.outlets
        )
        for inlet in line.inlets:
            inlet.connect(through_ros=not line.by_calls)
