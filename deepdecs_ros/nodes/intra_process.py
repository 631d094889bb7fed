"""Intra-process communication, which rclpy lacks: nodes that share a thread call each other directly.

A topic is direct while all its publishers are in this process, and is serialised only while an outside node subscribes.
Once another publisher appears it goes through DDS like any topic, so that no message is missed or delivered twice.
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
_TICK_SECONDS, _REROUTE_SECONDS = 0.1, 1.0


@dataclass(eq=False)
class _Subscriber:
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
class _Topic:
    """One topic's ends in this process."""

    subscribers: list[_Subscriber] = field(default_factory=list)
    publishers: int = 0
    is_direct: bool = False


class BusPublisher:
    """Wraps a publisher. With `encode` it takes records, and makes a message only if one is needed."""

    def __init__(self, publisher: Any, encode: Callable[[Any], Any] | None, local: _Topic | None = None) -> None:
        self._publisher, self._encode, self._topic = publisher, encode, local or _Topic()

    def get_subscription_count(self) -> int:
        return int(self._publisher.get_subscription_count()) + len(self._topic.subscribers) * self._topic.is_direct

    def publish(self, item: Any) -> None:
        """To other processes first: the gate must not wait for a monitor."""
        message = None
        if self._publisher.get_subscription_count():
            message = self._message_of(item)
            self._publisher.publish(message)
        for subscriber in self._topic.subscribers if self._topic.is_direct else ():
            if self._encode and subscriber.on_record:
                subscriber.on_record(item)
            else:
                message = message or self._message_of(item)
                subscriber.on_message(message)

    def _message_of(self, item: Any) -> Any:
        return self._encode(item) if self._encode else item


class IntraProcessBus:
    """Each method that opens something returns what closes it."""

    def __init__(self) -> None:
        self._topics: dict[str, _Topic] = defaultdict(_Topic)  # by full name
        self._periodic: list[tuple[int, Callable[[], None]]] = []  # each after its period in ticks
        self._ticks = 0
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
        subscriber = _Subscriber(
            node, lambda: node.create_subscription(kind, topic, on_message, qos), on_message, on_record
        )
        self._topics[name].subscribers.append(subscriber)
        self._route(name)

        def close() -> None:
            subscriber.connect(through_ros=False)
            self._topics[name].subscribers.remove(subscriber)

        return close

    def advertise(self, publisher: Any, encode: Callable[[Any], Any] | None) -> tuple[BusPublisher, Callable[[], None]]:
        name, local = publisher.topic_name, self._topics[publisher.topic_name]
        local.publishers += 1
        self._route(name)

        def close() -> None:
            local.publishers -= 1
            self._route(name)

        return BusPublisher(publisher, encode, local), close

    def every(self, node: Node, seconds: float, callback: Callable[[], None]) -> Callable[[], None]:
        """All share one timer, since waking the process costs more than most of them do. Periods are whole ticks."""
        if not self._periodic:
            node.create_timer(_TICK_SECONDS, self._tick, clock=self._clock)
            self._periodic.append((round(_REROUTE_SECONDS / _TICK_SECONDS), self._route_all))
        entry = (max(round(seconds / _TICK_SECONDS), 1), callback)
        self._periodic.append(entry)
        return lambda: self._periodic.remove(entry)

    def _tick(self) -> None:
        self._ticks += 1
        for ticks, callback in tuple(self._periodic):
            if self._ticks % ticks == 0:
                callback()

    def _route_all(self) -> None:
        for name in self._topics:
            self._route(name)

    def _route(self, name: str) -> None:
        local = self._topics[name]
        local.is_direct = (
            bool(local.subscribers and local.publishers)
            and local.subscribers[0].node.count_publishers(name) <= local.publishers
        )
        for subscriber in local.subscribers:
            subscriber.connect(through_ros=not local.is_direct)
