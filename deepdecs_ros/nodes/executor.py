"""A single-threaded executor that answers topics sooner.

rclpy builds its wait set anew after every callback, and most of a lifecycle node's is services and QoS events, which
are rarely ready. rclpy's EventsExecutor would be faster still, but it queues an event for every message, so a flood
would hold up the watchdogs.
"""

import time
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.service import Service
from rclpy.waitable import Waitable

_CHORES_SECONDS = 0.5


class PromptExecutor(SingleThreadedExecutor):
    """Services and QoS events join the wait set twice a second, so spin it with a timeout below that."""

    _chores_due = 0.0
    _with_chores = True

    def get_nodes(self) -> Any:
        # rclpy asks this once for each wait set.
        now = time.monotonic()
        self._with_chores = now >= self._chores_due
        if self._with_chores:
            self._chores_due = now + _CHORES_SECONDS
        return super().get_nodes()

    def can_execute(self, entity: Any) -> bool:
        return (self._with_chores or not isinstance(entity, (Service, Waitable))) and super().can_execute(entity)
