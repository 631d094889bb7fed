"""A single-threaded executor that halves the nodes' CPU time.

`SingleThreadedExecutor` rebuilds its wait set for each callback, and most of a lifecycle node's set is services and QoS
events, which are rarely ready. This one keeps a wait set of topics and timers, and polls the services twice a second.
docs/benchmarks/nodes.md compares the two. The experimental `EventsExecutor` is not in Humble, and in rclpy 7.1.6 it
fails on callbacks that take a message's info.

This is the only module that uses rclpy's wait sets and handles, which are not public API.
"""

import functools
import inspect
import time
from collections.abc import Callable
from typing import Any

from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.subscription import Subscription
from rclpy.timer import Timer

#: Services are polled with the first wake after the one time, and wake the process by themselves after the other.
_SERVICES_DUE, _SERVICES_OVERDUE = 0.4, 0.5
_MAX_SERVICE_CALLS = 20
#: QoS events only log that a peer cannot be heard.
_EVENTS_DUE = 5.0


class _WaitSet:
    """rcl's, kept for as long as its entities stay the same. They are given by their kind."""

    _KINDS = ("subscription", "guard_condition", "timer", "client", "service", "event")

    def __init__(self, context: Any, **entities: list[Any]) -> None:
        self._kinds = [kind for kind in entities if entities[kind]]
        with context.handle:
            sizes = (len(entities.get(kind, ())) for kind in self._KINDS)
            self._set = rclpy_implementation.WaitSet(*sizes, context.handle)
        self._members = [(getattr(self._set, f"add_{kind}"), one.handle) for kind in entities for one in entities[kind]]

    def wait(self, seconds: float) -> set[int]:
        """The addresses of the handles that are ready."""
        if not self._members:
            return set()
        self._set.clear_entities()
        for add, handle in self._members:
            add(handle)
        self._set.wait(round(seconds * 1e9))
        return {address for kind in self._kinds for address in self._set.get_ready_entities(kind)}

    def destroy(self) -> None:
        self._set.destroy_when_not_in_use()


class PromptExecutor(SingleThreadedExecutor):
    """Each `spin_once` serves all that is ready: node by node as they were added, timers first, one message a topic.

    A subscription's callback that needs a second argument gets the message's info. Callbacks are no coroutines.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._ordered: list[Any] = []
        self._topics: _WaitSet | None = None
        self._services: _WaitSet | None = None
        self._work: list[tuple[int, Callable[[], object]]] = []  # by the handle's address
        self._has_changed, self._services_done_at, self._events_done_at = True, 0.0, 0.0

    def add_node(self, node: Any) -> Any:
        if node not in self._ordered:  # rclpy calls this again as it tells the node its executor
            self._ordered.append(node)
        self._has_changed = True
        return super().add_node(node)

    def wake(self) -> None:
        # A node calls this whenever it opens or closes anything.
        self._has_changed = True
        super().wake()

    def can_execute(self, entity: Any) -> bool:
        return not isinstance(entity, Subscription | Timer) and bool(super().can_execute(entity))

    def shutdown(self, timeout_sec: float | None = None) -> Any:
        self._drop_wait_sets()
        return super().shutdown(timeout_sec)

    def spin_once(self, timeout_sec: float | None = None) -> None:
        if self._has_changed:
            self._rebuild()
        seconds = max(self._services_done_at + _SERVICES_OVERDUE - time.monotonic(), 0.0)
        assert self._topics, "it has not been shut down"
        ready = self._topics.wait(seconds if timeout_sec is None else min(seconds, max(timeout_sec, 0.0)))
        for address, serve in self._work:
            if address in ready:
                serve()
                if self._has_changed:
                    break  # what is left may be closed, and is otherwise still ready next time
        if time.monotonic() - self._services_done_at >= _SERVICES_DUE:
            self._serve_services()

    def _rebuild(self) -> None:
        self._has_changed = False
        self._drop_wait_sets()
        present = self.get_nodes()
        nodes = [node for node in self._ordered if node in present]
        for node in nodes:
            self._work += [(one.handle.pointer, functools.partial(_fire, one)) for one in node.timers]
            for one in node.subscriptions:
                self._work.append((one.handle.pointer, functools.partial(_take, one, _needs_info(one.callback))))

        def all_of(kind: str) -> list[Any]:
            return [entity for node in nodes for entity in getattr(node, f"{kind}s")]

        topics = {kind: all_of(kind) for kind in ("subscription", "timer")}
        self._topics = _WaitSet(self.context, guard_condition=[self._guard], **topics)
        self._services = _WaitSet(self.context, client=all_of("client"), service=all_of("service"))

    def _drop_wait_sets(self) -> None:
        for wait_set in filter(None, (self._topics, self._services)):
            wait_set.destroy()
        self._topics, self._services, self._work = None, None, []

    def _serve_services(self) -> None:
        """All that are ready, but only so many that a flood cannot keep us here."""
        now = self._services_done_at = time.monotonic()
        is_asked = self._has_changed or (self._services and self._services.wait(0.0))
        if not is_asked and now - self._events_done_at < _EVENTS_DUE:
            return
        self._events_done_at = now
        for _ in range(_MAX_SERVICE_CALLS):
            try:
                task, _, _ = self.wait_for_ready_callbacks(timeout_sec=0)
            except TimeoutException:
                return
            task()
            task.result()  # raises what it raised


def _needs_info(callback: Callable[..., None]) -> bool:
    try:
        inspect.signature(callback).bind(None)
    except TypeError:
        return True
    return False


def _fire(timer: Any) -> None:
    if timer.handle.is_timer_ready():  # an earlier callback may have restarted or cancelled it
        timer.handle.call_timer()
        timer.callback()


def nanoseconds_on(clock: Any) -> int:
    """`Clock.now` spends most of its time on making a `Time`."""
    return int(clock.handle.get_now().nanoseconds)


def take_waiting(subscription: Any) -> None:
    """Serve its queue now, out of turn. A flood cannot keep us here for longer than one full queue."""
    for _ in range(subscription.qos_profile.depth):
        if not _take(subscription, with_info=False):
            return


def _take(subscription: Any, with_info: bool) -> bool:
    """False if no message was waiting."""
    if taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
        subscription.callback(*taken[: 1 + with_info])
    return bool(taken)
