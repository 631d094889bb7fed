"""From one robot's frames to its observations, by the code that the study runs on many legs at once."""

from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.features import FEATURES, feature_rows
from deepdecs_ros.mobile.motion import Pace, motion_of
from deepdecs_ros.mobile.scenes import Stances, Ways
from deepdecs_ros.mobile.tracker import Tracked, Tracker
from deepdecs_ros.mobile.way_ahead import Command
from deepdecs_ros.mobile.world import World

#: Of a row of the observation: the features, and then the number of the plan.
WIDTH = len(FEATURES) + 1
_NOBODY = np.array([*[0.0] * len(FEATURES), -1], dtype=np.float32)
_TIGHTEST_CURVE = 20.0


class Observed(NamedTuple):
    """What one frame gave. `ways` and `pace` have the one scene."""

    observation: Array  # (rows, WIDTH). The first row stands for nobody, so that an empty hall is classified too
    people: Tracked
    ways: Ways
    pace: Pace
    in_the_way: complex | None  # the place of whoever some plan comes nearest to; None if no plan comes near anyone


class BrakingObserver:
    """Give it frames in order of time, at about the world's rate. After a gap, make a new one."""

    def __init__(self, world: World, tracker: Tracker) -> None:
        self._world, self._tracker = world, tracker
        self._orders = np.zeros(motion_of(world).depth, dtype=complex)  # the newest first
        self._is_fresh = True

    def observe(
        self, seconds: float, robot: Stances, velocity: complex, readings: Any, asked: Command, order: complex | None
    ) -> Observed:
        """A frame that comes `seconds` after the last. `readings` are the tracker's kind, in the fixed frame.

        In the robot's own frame, `velocity` is its odometry's, and `order` the gate's last output. Where that is not
        heard, the robot is taken to have been told to go on as it does.
        """
        self._tracker.update(seconds, robot, readings)
        order = velocity if order is None else order
        frames = len(self._orders) if self._is_fresh else max(round(seconds / self._world.frame_seconds), 1)
        self._orders = np.concatenate([np.full(min(frames, len(self._orders)), order), self._orders])[
            : len(self._orders)
        ]
        self._is_fresh = False

        bearing = asked.velocity / asked.speed
        curvature = np.clip(asked.turn_rate / asked.speed, -_TIGHTEST_CURVE, _TIGHTEST_CURVE)
        ways = Ways(robot.positions, robot.headings * bearing, np.array([curvature]), np.array([asked.speed]))
        pace = Pace(np.array([(velocity / bearing).real]), (self._orders[None] / bearing).real)
        people = self._tracker.tracked()
        rows = feature_rows(self._world, people, ways, pace)

        observation = np.vstack([_NOBODY, np.column_stack([rows.features, rows.plans])]).astype(np.float32)
        gaps = rows.features[:, FEATURES.index("doubt_gap")]
        in_the_way = complex(people.positions[rows.people[gaps.argmin()]]) if len(gaps) else None
        return Observed(observation, people, ways, pace, in_the_way)
