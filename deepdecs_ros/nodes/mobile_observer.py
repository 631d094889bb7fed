"""The features node of a mobile robot: observations, their labels, and checks of the study's assumptions."""

import math
from typing import Any, ClassVar

from geometry_msgs.msg import Point, PointStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.features import WIDTH
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.labels import Labeller, PrimitiveLabeller
from deepdecs_ros.mobile.line_tracker import People
from deepdecs_ros.mobile.observer import Observation, Observer, StudyChecks
from deepdecs_ros.mobile.sources.detectors import ObstacleSource
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.commands import CommandListener
from deepdecs_ros.nodes.observer import BaseObserver
from deepdecs_ros.nodes.people import LiveFrames
from deepdecs_ros.nodes.truth import TruthPublisher

_IN_THE_WAY_NANOSECONDS = 450_000_000
#: More often than the controller's timeout, after which it would only say that data is stale.
_SENSOR_CHECK_SECONDS = 0.3


class SiteObserver(BaseObserver):
    """Besides observations, it publishes their labels after the fact, and says where the study's premises fail."""

    SILENCE = "no new detections on people/poses or any other topic for people, and no scan that this bundle takes"
    LABELLER: ClassVar[type[Labeller]]

    def __init__(self, node: ManagedNode, frames: LiveFrames, bundle: Bundle) -> None:
        assert bundle.world, "only a bundle with a world has this observer"
        super().__init__(node, frames, bundle.world)
        self.checks = StudyChecks(self.world, bundle.crowding)
        self.truth = TruthPublisher(node, self.LABELLER(self.world))
        self._in_the_way, self._named_at = node.advertise(PointStamped, "in_the_way"), -math.inf
        self.people.listen(ObstacleSource(self.people.selection))
        self.wrong_sensor = ""
        node.every(_SENSOR_CHECK_SECONDS, self._check_sensor)

    def _check_sensor(self) -> None:
        self.wrong_sensor = self.people.wrong_sensor()
        if self.wrong_sensor:
            self.fail(self.wrong_sensor)

    def is_wanted(self, now: int) -> bool:
        """Whether the robot is asked to drive. Where nobody publishes commands, it is taken to be."""
        return self.arc.is_wanted(now) or not self.commands.has_publisher

    def breaches(self) -> list[str]:
        return [*self.checks.breaches(), *(breach for source in self.people.sources for breach in source.breaches())]

    def review(self, placed: Placed, people: People | Tracked) -> None:
        """Report on the node's health."""
        self.checks.add(placed, people, self.arc.command)
        outside = self.envelope_warning(self.breaches, placed.robot.stamp)
        left_out = ", ".join(sorted(self.people.selection.left_out))
        all_well = f"people tracked: {len(people.ids)}" + (f"; classes left out: {left_out}" if left_out else "")
        self.node.report_health(outside, messages.WARN, otherwise=all_well)

    def name_who_is_in_the_way(self, stamp: int, place: complex | None) -> None:
        """For the gate's status, twice a second."""
        if place is not None and abs(stamp - self._named_at) >= _IN_THE_WAY_NANOSECONDS:
            self._named_at, point = stamp, Point(x=place.real, y=place.imag)
            self._in_the_way.publish(PointStamped(header=messages.header(stamp, self.frames.fixed), point=point))

    def close(self) -> None:
        self.truth.flush()
        super().close()


class MobileObserver(SiteObserver):
    """The ROS side of `mobile.observer.Observer`."""

    WIDTH = WIDTH
    LABELLER = PrimitiveLabeller

    def __init__(self, node: ManagedNode, frames: LiveFrames, bundle: Bundle) -> None:
        super().__init__(node, frames, bundle)
        self._observer = Observer(self.world, self.arc)
        self._free_space = node.advertise(Image, "free_space")
        self._outputs = CommandListener(node, "cmd_vel", self._on_output)
        self._newest: Observation | None = None

    def _on_output(self, command: Command, now: int) -> None:
        if command.is_finite:
            self._observer.on_output(command, now)
            self.checks.braking.on_order(command.speed, now)

    def on_odometry(self, message: Odometry, info: dict[str, Any]) -> None:
        super().on_odometry(message, info)
        self.checks.braking.on_odometry(Command.of(message.twist.twist).speed, messages.stamp_of(message))

    def forget(self, sensor: str) -> None:
        self._observer.forget(sensor)

    def on_frame(self, placed: Placed) -> None:
        if self.wrong_sensor and self.world.sensor.scan and placed.detections.beams is None:
            return
        self.commands.catch_up()
        self._outputs.catch_up()
        now = self.node.now()
        observation = self._observer.observe(placed, now)
        if observation is None:
            # A frame that comes again must give the same observation.
            if placed.is_lead and self._newest and self._newest.stamp == placed.robot.stamp:
                self._send(self._newest)
            return
        self._free_space.publish(messages.surroundings_message(observation.surroundings, self.frames.fixed))
        self._send(observation)

        # The decision is on its way, and the rest is in no hurry.
        seen, surroundings = observation.seen, observation.surroundings
        self.truth.observe(observation.look(self.is_wanted(now)))
        if self.arc.is_wanted(now):
            self.name_who_is_in_the_way(observation.stamp, seen.in_the_way)
        self.review(placed._replace(robot=surroundings.robot), observation.people)
        self.show(observation.stamp, seen.people, seen.arcs, surroundings, seen.phantoms)

    def _send(self, observation: Observation) -> None:
        self._newest = observation
        self.publish(observation.seen.observation, observation.stamp, observation.encounter)

    def close(self) -> None:
        self._outputs.close()
        super().close()
