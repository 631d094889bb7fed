"""What the features node does in any world: it hears the robot and people, and publishes observations or faults."""

import math
import time
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import FAULT_MARK
from deepdecs_ros.mobile.commanded_arc import CommandedArc
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.line_tracker import People
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Arcs
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.world import World
from deepdecs_ros.nodes import messages, view
from deepdecs_ros.nodes.base import SENSOR, ManagedNode
from deepdecs_ros.nodes.commands import CommandListener
from deepdecs_ros.nodes.people import LiveFrames, PeopleListener

_SILENCE_SECONDS = 1.0


class BaseObserver:
    """Made on activating. Subclasses turn what is seen into the network's input."""

    #: Features in a row.
    WIDTH: ClassVar[int]
    #: What to report when nothing comes.
    SILENCE: ClassVar[str]

    def __init__(self, node: ManagedNode, frames: LiveFrames, world: World) -> None:
        self.node, self.frames, self.world = node, frames, world
        self._last_stamp, self._published_at = 0, time.monotonic()
        self._warning, self._judged_at = "", -math.inf
        self._observations = node.advertise(Image, "observation")
        self._view = node.advertise(MarkerArray, "view")
        node.listen(Odometry, "odom", self.on_odometry, SENSOR)
        self.people = PeopleListener(node, frames, world, self)
        self.arc = CommandedArc(world)
        self.commands = CommandListener(node, "cmd_vel_in", self.arc.ask)
        node.every(_SILENCE_SECONDS, self._check_silence)

    def on_odometry(self, message: Odometry, info: dict[str, Any]) -> None:
        self.people.on_odometry(message, info)

    def on_frame(self, placed: Placed) -> None:
        raise NotImplementedError

    def forget(self, sensor: str) -> None:
        """Drop that sensor's tracks."""
        raise NotImplementedError

    def on_fault(self, cause: str) -> None:
        self.fail(cause)

    def on_time_back(self) -> None:
        self.frames.forget()

    def close(self) -> None:
        self.commands.close()
        self.frames.forget()

    def publish(self, values: Array, stamp: int, encounter: str) -> None:
        self._observations.publish(messages.observation_message(values, stamp, encounter, self.node.bundle_id))
        self._last_stamp, self._published_at = stamp, time.monotonic()

    def fail(self, cause: str, stamp: int | None = None) -> None:
        """A row of NaN stops the robot at once, where silence would take a timeout."""
        self.publish(np.full(self.WIDTH, np.nan), self._last_stamp if stamp is None else stamp, FAULT_MARK + cause)
        self.node.report_health(cause)

    def envelope_warning(self, breaches: Callable[[], list[str]], stamp: int) -> str:
        """Empty while inside the envelope. `breaches` is asked once a look, since its figures change slowly."""
        if abs(stamp - self._judged_at) >= self.world.look * 1e9:
            found, self._judged_at = breaches(), stamp
            self._warning = f"outside the guarantee: {'; '.join(found)}" if found else ""
        return self._warning

    def show(
        self,
        stamp: int,
        people: People | Tracked,
        arcs: Arcs,
        around: Surroundings | None = None,
        phantoms: Array | None = None,
    ) -> None:
        """For RViz, if it is listening."""
        if self._view.get_subscription_count():
            self._view.publish(view.scene(stamp, people, arcs, self.world, self.frames.fixed, around, phantoms))

    def straight_arc(self, robot: Motion, direction: complex) -> Arcs:
        """At the world's speed. `direction` is a unit vector in the fixed frame."""
        return Arcs(*(np.array([one]) for one in (robot.position, direction, 0.0, self.world.speed, 1 + 0j)))

    def _check_silence(self) -> None:
        if time.monotonic() - self._published_at > _SILENCE_SECONDS:
            silence = "no new scans on scan" if self.world.sensor.scan else self.SILENCE
            self.node.report_health(self.people.intake.waiting_for or silence)
