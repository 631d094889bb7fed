"""The features node of a mobile robot: observations, their labels, and checks of the study's assumptions."""

import math
from typing import ClassVar

from geometry_msgs.msg import Point, PointStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.braking_check import BrakingCheck
from deepdecs_ros.mobile.envelope import Envelope
from deepdecs_ros.mobile.features import WIDTH, FeatureExtractor
from deepdecs_ros.mobile.free_space import Hazard
from deepdecs_ros.mobile.fusion import FusedTracker
from deepdecs_ros.mobile.input_checks import MountingCheck, SectorCheck
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.labels import Labeller, PrimitiveLabeller, RememberedLook
from deepdecs_ros.mobile.line_tracker import Frame, People
from deepdecs_ros.mobile.odometry import Speedometer
from deepdecs_ros.mobile.sources.detectors import ObstacleSource
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.way_ahead import Command
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.commands import CommandListener
from deepdecs_ros.nodes.observer import Observer
from deepdecs_ros.nodes.people import LiveFrames
from deepdecs_ros.nodes.truth import TruthPublisher

_IN_THE_WAY_NANOSECONDS = 450_000_000


class SiteObserver(Observer):
    """Besides observations, it publishes their labels after the fact, and says where the study's premises fail."""

    SILENCE = "no new detections on people/poses or any other topic for people, and no scan that this bundle takes"
    LABELLER: ClassVar[type[Labeller]]

    def __init__(self, node: ManagedNode, frames: LiveFrames, bundle: Bundle) -> None:
        assert bundle.world, "only a bundle with a world has this observer"
        super().__init__(node, frames, bundle.world)
        self.envelope, self._mounting = Envelope(self.world, bundle.crowding), MountingCheck()
        self._sector = SectorCheck(self.world.sensor)
        self.truth = TruthPublisher(node, self.LABELLER(self.world))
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


#: An order that is older says nothing of what the wheels are about to do.
_ORDER_NANOSECONDS = 500_000_000


class MobileObserver(SiteObserver):
    """It also hears the gate's output, since the orders that are under way decide where the robot will be."""

    WIDTH = WIDTH
    LABELLER = PrimitiveLabeller

    def __init__(self, node: ManagedNode, frames: LiveFrames, bundle: Bundle) -> None:
        super().__init__(node, frames, bundle)
        self._trackers = FusedTracker(self.world)
        self._observer = FeatureExtractor(self.world, self._trackers)
        self._speedometer, self._braking = Speedometer(), BrakingCheck(self.world)
        self._order: tuple[int, complex] | None = None  # the gate's last, and when it came
        self._free_space = node.advertise(Image, "free_space")
        self._outputs = CommandListener(node, "cmd_vel", self._on_output)
        # Of the newest frame. If that frame comes again, it must give the same observation.
        self._published: tuple[Array, int, str] | None = None

    def _on_output(self, command: Command, now: int) -> None:
        if command.is_finite:
            self._order = (now, command.velocity)
            self._braking.on_order(command.speed, now)

    def on_odometry(self, message: Odometry) -> None:
        super().on_odometry(message)
        speed = messages.command_from(message.twist.twist).speed
        self._braking.on_odometry(speed, messages.stamp_of(message))

    def forget(self, sensor: str) -> None:
        self._trackers.forget(sensor)

    def breaches(self) -> list[str]:
        return [*super().breaches(), *self._braking.breaches()]

    def on_frame(self, placed: Placed) -> None:
        due = self._trackers.take(placed)
        if due is None:
            if placed.is_lead and self._published and self._published[1] == placed.robot.stamp:
                self.publish(*self._published)
            return
        if due.is_first:
            self._observer = FeatureExtractor(self.world, self._trackers)
        self.commands.catch_up()
        self._outputs.catch_up()
        robot, now = placed.robot._replace(stamp=due.stamp), self.node.now()
        self.way.look(robot.heading, now)
        robot, order = self._speedometer.with_twist(robot), self._order_at(max(now, due.stamp))
        seen = self._observer.observe(due.seconds, due.robot, robot.velocity, due.readings, self.way.command, order)
        people, risk = seen.people, Hazard.NONE
        if seen.in_the_way is not None:
            risk = Hazard.MOVING_OBJECT if seen.in_the_way in people.positions[people.is_object] else Hazard.PERSON
        surroundings = Surroundings(robot, self._trackers.survey(due, people), risk)
        self._free_space.publish(messages.surroundings_message(surroundings, self.frames.fixed))
        self._published = (seen.observation, due.stamp, self.way.name)
        self.publish(*self._published)

        # The decision is on its way, and the rest is in no hurry.
        detected = people.missed == 0
        frame = Frame(0.0, people.ids[detected], people.recent_positions[detected])
        direction, wanted = complex(seen.ways.directions[0]), self.is_wanted(now)
        look = RememberedLook(
            due.stamp, robot.position, direction, wanted, frame, len(people.ids), seen.ways, seen.pace
        )
        self.truth.observe(look)
        if self.way.is_wanted(now):
            self.name_who_is_in_the_way(due.stamp, seen.in_the_way)
        self.review(placed._replace(robot=robot), people.only(~people.is_object))
        self.show(due.stamp, people, seen.ways, surroundings)

    def _order_at(self, now: int) -> complex | None:
        return self._order[1] if self._order and abs(now - self._order[0]) <= _ORDER_NANOSECONDS else None

    def close(self) -> None:
        self._outputs.close()
        super().close()
