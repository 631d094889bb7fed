"""The gate's service `~/stand_down`, and the topic `stood_down` that tells the other nodes of it."""

import time
from collections.abc import Callable
from typing import Any

from std_msgs.msg import Bool

from deepdecs_ros.control.stand_down import StandDown
from deepdecs_ros.control.supervisor import Now
from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes.base import ManagedNode

try:
    from std_srvs.srv import SetBool
except ImportError:  # a gate that is never stood down runs without
    SetBool = None

_PARAMETER = "stand_down_seconds"


class StandDownService:
    """`on_change` is called when a request has been granted."""

    def __init__(self, node: ManagedNode, on_change: Callable[[], None]) -> None:
        self._node, self._on_change = node, on_change
        self._leave, self._announced = StandDown(), False
        if SetBool:
            node.create_service(SetBool, "~/stand_down", self._on_request)

    def check_settings(self) -> None:
        if self._node.setting(_PARAMETER) and not SetBool:
            raise InputError(f"{_PARAMETER} is set, but the ROS package std_srvs is not installed")

    def open(self) -> None:
        """Call it on activating."""
        self._announcements = self._node.advertise(Bool, "stood_down")

    def end(self) -> None:
        self._leave.end()
        self.announce()

    def seconds_left(self) -> float:
        return self._leave.seconds_left(self._clocks())

    def announce(self) -> None:
        """True for as long as it lasts, and false once."""
        earlier, self._announced = self._announced, bool(self.seconds_left())
        if earlier or self._announced:
            self._announcements.publish(Bool(data=self._announced))
        if earlier != self._announced:
            self._node.get_logger().warning("stood down" if self._announced else "watching for people again")

    def _clocks(self) -> Now:
        return Now(self._node.now(), time.monotonic())

    def _on_request(self, request: Any, response: Any) -> Any:
        seconds = self._node.setting(_PARAMETER)
        if not self._node.is_active:
            response.message = "the gate is not active"
        elif request.data and not seconds:
            response.message = f"not allowed: the parameter {_PARAMETER} is 0"
        else:
            self._leave.begin(seconds if request.data else 0.0, self._clocks())
            self.announce()
            self._on_change()
            response.success = True
            response.message = f"stood down for {seconds:g} s" if request.data else "watching for people"
        return response
