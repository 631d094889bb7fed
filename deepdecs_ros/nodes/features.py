"""odom, obstacle/odom, goal_pose → observation."""

import time
from typing import ClassVar

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image

from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.process import run
from deepdecs_ros.scene.encounter_features import LegTracker, encounter_features
from deepdecs_ros.scene.encounters import FEATURES

_SILENCE_SECONDS = 1.0


class FeatureNode(ManagedNode):
    NAME = "features"
    SETTINGS: ClassVar = {
        "max_skew": Setting(0.1, "Seconds by which the two odometries' stamps may differ.", (0.0, 10.0)),
        "goal_tolerance": Setting(0.25, "Metres from the goal at which it counts as reached.", (0.0, 10.0)),
    }

    def activate(self) -> None:
        self._max_skew, self._tolerance = self.setting("max_skew") * 1e9, self.setting("goal_tolerance")
        self._legs = LegTracker()
        self._robot: Odometry | None = None
        self._obstacle: Odometry | None = None
        self._goal_frame: str | None = None
        self._paired_at = time.monotonic()
        self._observations = self.advertise(Image, "observation")
        self.listen(Odometry, "odom", self._on_robot, SENSOR)
        self.listen(Odometry, "obstacle/odom", self._on_obstacle, SENSOR)
        self.listen(PoseStamped, "goal_pose", self._on_goal, RELIABLE)
        self.every(_SILENCE_SECONDS, self._check_silence)

    def _on_robot(self, message: Odometry) -> None:
        self._robot = message
        self._pair()

    def _on_obstacle(self, message: Odometry) -> None:
        self._obstacle = message
        self._pair()

    def _on_goal(self, message: PoseStamped) -> None:
        self._goal_frame = message.header.frame_id
        self._legs.set_goal(complex(message.pose.position.x, message.pose.position.y))

    def _pair(self) -> None:
        """Each report of the obstacle gives one observation, with the robot's pose of about the same time."""
        if self._robot is None or self._obstacle is None:
            return
        if abs(messages.stamp_of(self._robot) - messages.stamp_of(self._obstacle)) > self._max_skew:
            return
        robot, obstacle = messages.motion_from(self._robot), messages.motion_from(self._obstacle)
        frames = {self._robot.header.frame_id, self._obstacle.header.frame_id}
        # RViz sends Nav2's goals in the map frame, which cannot be placed without tf.
        misplaced = "" if self._goal_frame is None or self._goal_frame in frames else self._goal_frame or "no frame"
        if misplaced:
            self._legs.goal = None
        self._obstacle, self._paired_at = None, time.monotonic()
        self._legs.update(robot)
        try:
            if len(frames) > 1:
                raise InputError(f"robot and obstacle must be in one frame, not {' and '.join(sorted(frames))}")
            values = encounter_features(robot, obstacle, self._legs.direction(robot, self._tolerance))
            self.report_health(misplaced and f"heading straight on, since the goal is in {misplaced}", messages.WARN)
        except InputError as error:
            values = np.full(len(FEATURES), np.nan)  # stops the robot at once, where silence would take a timeout
            self.report_health(str(error))
        self._observations.publish(messages.observation_message(values, obstacle.stamp, f"leg_{self._legs.number}"))

    def _check_silence(self) -> None:
        if time.monotonic() - self._paired_at > _SILENCE_SECONDS:
            self.report_health("no odom and obstacle/odom with stamps within max_skew of each other")


def main() -> int:
    return run(FeatureNode)
