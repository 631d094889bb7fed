"""A callback that runs once, when its time has passed without a restart."""

from collections.abc import Callable

from rclpy.clock import Clock
from rclpy.node import Node


class Timeout:
    """It costs nothing while it is restarted in time, where a watchdog that polls would wake the process."""

    def __init__(self, node: Node, clock: Clock, callback: Callable[[], None]) -> None:
        self._callback = callback
        self.timer = node.create_timer(1.0, self._expire, clock=clock)
        self.timer.cancel()

    def restart(self, seconds: float) -> None:
        self.timer.timer_period_ns = round(seconds * 1e9)
        self.timer.reset()

    def _expire(self) -> None:
        self.timer.cancel()
        self._callback()
