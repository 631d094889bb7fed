"""The features node in a crowd: a row for each person near the way that the robot is asked to drive."""

from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.frames import Frames
from deepdecs_ros.nodes.observer import Observer
from deepdecs_ros.nodes.people import Arrival
from deepdecs_ros.nodes.truth import TruthPublisher
from deepdecs_ros.people import features
from deepdecs_ros.people.frame_feed import Sight
from deepdecs_ros.people.sources.obstacle import ObstacleSource
from deepdecs_ros.robot.envelope import Envelope
from deepdecs_ros.robot.world import Crowding, World


class CrowdObserver(Observer):
    """Besides observations, it publishes their labels in hindsight."""

    WIDTH = len(features.FEATURES)
    SILENCE = "no new detections on people/poses, people/markers, people/detections or obstacle/odom"

    def __init__(self, node: ManagedNode, frames: Frames, world: World, crowding: Crowding | None) -> None:
        super().__init__(node, frames, world)
        self._envelope = Envelope(world, crowding)
        self._truth = TruthPublisher(node, world)
        # Of the newest frame. If that frame comes again, it must give the same observation.
        self._direction, self._way_name = 1 + 0j, self.way.name
        self.people.listen(ObstacleSource())

    def on_sight(self, sight: Sight, arrival: Arrival) -> None:
        robot, now = sight.robot, self.node.now()
        if not arrival.repeated:
            self._direction = self.way.look(robot.heading, now)
            self._way_name = self.way.name
        rows = features.observation(self.world, sight.people, robot.position, self._direction)
        self.publish(rows, robot.stamp, self._way_name)
        if arrival.repeated:
            return

        # The decision is on its way, and the rest is in no hurry.
        wanted = self.way.is_wanted(now) or not self.commands.has_publisher
        self._truth.observe(robot.stamp, robot.position, self._direction, wanted, sight.frame)
        people = len(sight.people.ids)
        self._envelope.add(robot, lateness=arrival.lateness, people=people, has_ids=arrival.has_ids)
        warning = self.envelope_warning(self._envelope.breaches, robot.stamp)
        self.node.report_health(warning, messages.WARN, otherwise=f"people tracked: {people}")
        self.show(sight, self._direction)

    def close(self) -> None:
        self._truth.flush()
        super().close()
