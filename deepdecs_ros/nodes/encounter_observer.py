"""The features node in the paper's world: one other agent, and one look a leg."""

import cmath
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.encounter import FEATURES, LegTracker, encounter_features, nearest_encounter
from deepdecs_ros.mobile.envelope import Envelope
from deepdecs_ros.mobile.frame_feed import Lookouts
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.world import PAPER_WORLD
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, SENSOR, ManagedNode
from deepdecs_ros.nodes.observer import BaseObserver
from deepdecs_ros.nodes.people import LiveFrames

_TRACKED = "this bundle was measured on one agent whose motion is known exactly"


class EncounterObserver(BaseObserver):
    """The agent is `obstacle/odom`, or else the tracked person who is set to come nearest."""

    WIDTH = len(FEATURES)
    SILENCE = "no odom and obstacle/odom with stamps within max_skew of each other, and no people"

    def __init__(self, node: ManagedNode, frames: LiveFrames) -> None:
        super().__init__(node, frames, PAPER_WORLD)
        self._max_skew, self._tolerance = node.setting("max_skew") * 1e9, node.setting("goal_tolerance")
        self._legs, self._has_goal = LegTracker(), False
        self._envelope = Envelope(PAPER_WORLD, None)
        self._lookouts = Lookouts(PAPER_WORLD)
        self._robot: Odometry | None = None
        self._obstacle: Odometry | None = None
        self._goal_frame: str | None = None
        node.listen(Odometry, "obstacle/odom", self._on_obstacle, SENSOR)
        node.listen(PoseStamped, "goal_pose", self._on_goal, RELIABLE)

    def on_odometry(self, message: Odometry, info: dict[str, Any]) -> None:
        self._robot = message
        super().on_odometry(message, info)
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
        robot, obstacle = Motion.of(self._robot), Motion.of(self._obstacle)
        frames = {self._robot.header.frame_id, self._obstacle.header.frame_id}
        self._obstacle = None
        if len(frames) > 1:
            self.fail(f"robot and obstacle must be in one frame, not {' and '.join(sorted(frames))}", obstacle.stamp)
        else:
            self._observe(robot, obstacle.stamp, lambda direction: encounter_features(robot, obstacle, direction))

    def forget(self, sensor: str) -> None:
        self._lookouts.forget(sensor)

    def on_frame(self, placed: Placed) -> None:
        sight, _ = self._lookouts.see(placed)
        if sight is None:
            return
        robot = sight.robot
        direction = self._observe(robot, robot.stamp, lambda way: nearest_encounter(robot, sight.people, way), _TRACKED)
        self.show(robot.stamp, sight.people, self.straight_arc(robot, cmath.rect(1.0, direction)))

    def _observe(self, robot: Motion, stamp: int, features: Callable[[float], Array], caveat: str = "") -> float:
        """`features` takes the leg's direction, which is also returned."""
        ignored_goal = self._drop_foreign_goal()
        direction, encounter = self._leg_ahead(robot)
        try:
            values = features(direction)
        except InputError as error:
            self.fail(str(error), stamp)
            return direction
        self.publish(values, stamp, encounter)

        self._envelope.add(robot)
        outside = self.envelope_warning(lambda: [*self._envelope.of_driving(), *filter(None, [caveat])], stamp)
        self.node.report_health("; ".join(filter(None, [outside, ignored_goal])), messages.WARN)
        return direction

    def _drop_foreign_goal(self) -> str:
        """RViz sends Nav2's goals in the map frame. Returns the warning, if there is one."""
        if self._goal_frame is None or self._goal_frame.lstrip("/") == self.frames.fixed:
            return ""
        self._legs.goal, self._has_goal = None, False
        return f"looking the way of cmd_vel_in, since the goal is in {self._goal_frame or 'no frame'}"

    def _leg_ahead(self, robot: Motion) -> tuple[float, str]:
        """Its direction and its name: towards the goal if it began with one, and otherwise as commanded."""
        legs, previous = self._legs, self._legs.number
        legs.update(robot)
        direction = legs.direction(robot, self._tolerance)
        if legs.number != previous:
            self._has_goal = legs.goal is not None
        if self._has_goal:
            return direction, f"leg_{legs.number}"
        commanded = self.arc.look(robot.heading, self.node.now())
        return cmath.phase(commanded), f"leg_{legs.number}/{self.arc.name}"
