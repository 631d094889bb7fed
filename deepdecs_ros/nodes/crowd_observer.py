"""The features node in a crowd: a row for each person near the way that the robot is asked to drive."""

import cmath
import math

from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry

from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import SENSOR, ManagedNode
from deepdecs_ros.nodes.frames import Frames
from deepdecs_ros.nodes.observer import Observer
from deepdecs_ros.nodes.people import Arrival
from deepdecs_ros.nodes.truth import TruthPublisher
from deepdecs_ros.scene import features
from deepdecs_ros.scene.envelope import Envelope
from deepdecs_ros.scene.lookout import Sight
from deepdecs_ros.scene.way import Way
from deepdecs_ros.scene.world import Crowding, World


class CrowdObserver(Observer):
    WIDTH = len(features.FEATURES)
    SILENCE = "no new detections on people/poses, people/markers, people/detections or obstacle/odom"

    def __init__(self, node: ManagedNode, frames: Frames, world: World, crowding: Crowding | None) -> None:
        super().__init__(node, frames, world)
        self._way, self._envelope = Way(world), Envelope(world, crowding)
        self._truth = TruthPublisher(node, world)
        self._direction, self._way_name, self._judged_at = 1 + 0j, self._way.name, -math.inf
        self._warning = ""
        self.people.listen(Odometry, "obstacle/odom")
        kind = TwistStamped if node.setting("stamped_input") else Twist
        self._commands = node.listen(kind, "cmd_vel_in", self._on_command, SENSOR)

    def _on_command(self, message: Twist | TwistStamped) -> None:
        self._way.ask(
            messages.command_from(getattr(message, "twist", message)), self.node.get_clock().now().nanoseconds
        )

    def on_sight(self, sight: Sight, arrival: Arrival) -> None:
        robot, now = sight.robot, self.node.get_clock().now().nanoseconds
        if not arrival.repeated:
            self._direction, self._way_name = self._way.direction(robot.heading, now), self._way.name
        rows = features.observation(self.world, sight.people, robot.position, self._direction)
        self.publish(rows, robot.stamp, self._way_name)
        if arrival.repeated:
            return

        # The decision is on its way, and the rest is in no hurry.
        nobody_commands = not self.node.count_publishers(self._commands.topic_name)
        wanted = nobody_commands or self._way.is_wanted(now)
        self._truth.observe(robot.stamp, robot.position, self._direction, wanted, sight.frame)
        self._judge_envelope(sight, arrival)
        self.show(sight, cmath.phase(self._direction))

    def _judge_envelope(self, sight: Sight, arrival: Arrival) -> None:
        people, stamp = len(sight.people.ids), sight.robot.stamp
        self._envelope.add(sight.robot, lateness=arrival.lateness, people=people, has_ids=arrival.has_ids)
        if abs(stamp - self._judged_at) >= self.world.look * 1e9:
            breaches, self._judged_at = self._envelope.breaches(), stamp
            self._warning = f"outside the guarantee: {'; '.join(breaches)}" if breaches else ""
        self.node.report_health(self._warning, messages.WARN, otherwise=f"people tracked: {people}")

    def close(self) -> None:
        self._truth.flush()
        super().close()
