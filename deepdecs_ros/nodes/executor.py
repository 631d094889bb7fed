"""A single-threaded executor that answers topics sooner, and a thread for a node that must not hold it up.

rclpy builds its wait set anew after every callback, and most of a lifecycle node's is services and QoS events, which
are rarely ready. rclpy's EventsExecutor would be faster still, but it queues an event for every message, so a flood
would hold up the watchdogs.
"""

import threading
import time
from typing import TYPE_CHECKING, Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.service import Service
from rclpy.waitable import Waitable

if TYPE_CHECKING:
    from deepdecs_ros.nodes.base import ManagedNode

_CHORES_SECONDS = 0.5
_STOP_SECONDS = 1.0


class PromptExecutor(SingleThreadedExecutor):
    """Services and QoS events join the wait set twice a second, so spin it with a timeout of `LONGEST_WAIT` at most.

    Nodes are served in the order in which they were added.
    """

    LONGEST_WAIT = _CHORES_SECONDS / 2

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._chores_due, self._with_chores = 0.0, True
        self._ranks: dict[int, int] = {}

    def add_node(self, node: Any) -> Any:
        self._ranks[id(node)] = len(self._ranks)
        return super().add_node(node)

    def get_nodes(self) -> Any:
        # rclpy asks this once for each wait set.
        now = time.monotonic()
        self._with_chores = now >= self._chores_due
        if self._with_chores:
            self._chores_due = now + _CHORES_SECONDS
        return sorted(super().get_nodes(), key=lambda node: self._ranks[id(node)])

    def can_execute(self, entity: Any) -> bool:
        return (self._with_chores or not isinstance(entity, (Service, Waitable))) and super().can_execute(entity)


class Sideline:
    """Spins one node in a thread of its own."""

    def __init__(self, node: "ManagedNode") -> None:
        self.node, self._is_wanted = node, True
        self._executor = PromptExecutor(context=node.context)
        self._executor.add_node(node)
        self._thread = threading.Thread(target=self._spin, name=node.get_name(), daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> bool:
        """False if the node is stuck in a callback."""
        self._is_wanted = False
        if self._thread.is_alive():
            self._thread.join(_STOP_SECONDS)
        return not self._thread.is_alive() and bool(self._executor.shutdown())

    def _spin(self) -> None:
        try:
            while self._is_wanted:
                self._executor.spin_once(timeout_sec=self._executor.LONGEST_WAIT)
        except Exception as error:
            self.node.crash("running", error)
