"""What the features node does among people, for either robot, once an observation is on its way."""

import math
from typing import ClassVar

from geometry_msgs.msg import Point, PointStamped

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.envelope import Envelope
from deepdecs_ros.mobile.input_checks import MountingCheck, SectorCheck
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.live_labels import Hindsight
from deepdecs_ros.mobile.sources.detectors import ObstacleSource
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.tracking import People
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.observer import Observer
from deepdecs_ros.nodes.people import LiveFrames
from deepdecs_ros.nodes.truth import TruthPublisher

_IN_THE_WAY_NANOSECONDS = 450_000_000


class SiteObserver(Observer):
    """Besides observations, it publishes their labels in hindsight, and says where the study's premises fail."""

    SILENCE = "no new detections on people/poses or any other topic for people, and no scan that this bundle takes"
    HINDSIGHT: ClassVar[type[Hindsight]]

    def __init__(self, node: ManagedNode, frames: LiveFrames, bundle: Bundle) -> None:
        assert bundle.world, "only a bundle with a world has this observer"
        super().__init__(node, frames, bundle.world)
        self.envelope, self._mounting = Envelope(self.world, bundle.crowding), MountingCheck()
        self._sector = SectorCheck(self.world.sensor)
        self.truth = TruthPublisher(node, self.HINDSIGHT(self.world))
        self._in_the_way, self._named_at = node.advertise(PointStamped, "in_the_way"), -math.inf
        self.people.listen(ObstacleSource(self.people.selection))

    def is_wanted(self, now: int) -> bool:
        """Whether the robot is asked to drive. Where nobody publishes commands, it is taken to be."""
        return self.way.is_wanted(now) or not self.commands.has_publisher

    def breaches(self) -> list[str]:
        of_sources = [breach for source in self.people.sources for breach in source.breaches()]
        return [*self.envelope.breaches(), *self._sector.breaches(), *of_sources]

    def review(self, placed: Placed, people: People | Tracked) -> None:
        """Report on the node's health."""
        robot, count = placed.robot, len(people.ids)
        has_ids = placed.detections.ids is not None or not len(placed.positions)
        self.envelope.add(robot, lateness=placed.lateness, people=count, has_ids=has_ids, asked=self.way.command.speed)
        seen = people.missed == 0
        self._sector.add(robot, people.ids, seen, people.positions)
        self._mounting.add(robot.position, people.ids, people.positions)
        warnings = filter(None, [self._mounting.warning, self.envelope_warning(self.breaches, robot.stamp)])
        left_out = ", ".join(sorted(self.people.selection.left_out))
        all_well = f"people tracked: {count}" + (f"; classes left out: {left_out}" if left_out else "")
        self.node.report_health("; ".join(warnings), messages.WARN, otherwise=all_well)

    def name_who_is_in_the_way(self, stamp: int, place: complex | None) -> None:
        """For the gate's status, twice a second."""
        if place is not None and abs(stamp - self._named_at) >= _IN_THE_WAY_NANOSECONDS:
            self._named_at, point = stamp, Point(x=place.real, y=place.imag)
            self._in_the_way.publish(PointStamped(header=messages.header(stamp, self.frames.fixed), point=point))

    def close(self) -> None:
        self.truth.flush()
        super().close()
