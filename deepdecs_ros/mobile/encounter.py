"""The network's input in the paper's study: five features of one other agent, each divided by its limit.

They are in the frame of the leg, in which the robot is at the origin and drives along +y.
"""

import cmath
import math

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.line_tracker import Memory, People
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import closest_approach
from deepdecs_ros.mobile.world import PAPER_WORLD

FEATURES = ("x", "y", "speed", "heading", "turn_rate")
LIMITS = np.array([10.0, 10.0, 2.0, math.pi, math.pi / 2])
LOWEST = np.array([-1.0, 0.0, 0.0, -1.0, -1.0])
LEG_LENGTH = PAPER_WORLD.leg
_STILL_SPEED = 0.02
_STILL_NANOSECONDS = 1_000_000_000
_ROUNDING = 1e-6


class LegTracker:
    """Numbers the legs. One starts at a new goal, after a leg's length, and after each second of standing still."""

    def __init__(self) -> None:
        self.number = 0
        self.goal: complex | None = None
        self._start: complex | None = None
        self._moved_at = 0

    def set_goal(self, goal: complex) -> None:
        """The same goal again starts no new leg."""
        if goal != self.goal:
            self.goal, self._start = goal, None

    def update(self, robot: Motion) -> None:
        """Start a new leg, if one is due."""
        if abs(robot.velocity) > _STILL_SPEED:
            self._moved_at = robot.stamp
        idle = abs(robot.stamp - self._moved_at) >= _STILL_NANOSECONDS
        if self._start is None or idle or abs(robot.position - self._start) >= LEG_LENGTH - _ROUNDING:
            self.number += 1
            self._start, self._moved_at = robot.position, robot.stamp

    def direction(self, robot: Motion, reached: float) -> float:
        """Towards the goal; once the robot is within `reached` of it, or without one, straight ahead."""
        if self.goal is not None and abs(self.goal - robot.position) <= reached:
            self.goal = None
        return robot.heading if self.goal is None else cmath.phase(self.goal - robot.position)


def encounter_features(robot: Motion, obstacle: Motion, direction: float) -> Array:
    """(5,) float32, or (0,) when the obstacle is outside the area in which the model counts it as nearby."""
    if not all(map(cmath.isfinite, (*robot, *obstacle, direction))):
        raise InputError("the odometry holds NaN or infinity")
    # The turn that takes the leg's direction to +y.
    into_leg = math.pi / 2 - direction
    offset = (obstacle.position - robot.position) * cmath.exp(1j * into_leg)
    travel = obstacle.heading + (cmath.phase(obstacle.velocity) if obstacle.velocity else 0.0)
    heading = math.remainder(travel + into_leg, math.tau)
    features = np.array([offset.real, offset.imag, abs(obstacle.velocity), heading, obstacle.turn_rate]) / LIMITS
    outside = (features < LOWEST - _ROUNDING) | (features > 1 + _ROUNDING)
    is_far = outside[:2].any()  # in x or y
    if is_far:
        return np.zeros(0, dtype=np.float32)
    if outside.any():
        index = int(outside.argmax())
        raise InputError(f"the obstacle's {FEATURES[index]} is past {LIMITS[index]:.3g}, the most that was tested")
    return features.astype(np.float32)


def nearest_encounter(robot: Motion, people: People, direction: float) -> Array:
    """`encounter_features` of the nearby person who is set to come nearest to the robot as it drives the leg.

    The action is then held for a whole leg, so someone counts only once their velocity is known.
    """
    people = people.only(people.watched >= Memory.of(PAPER_WORLD).recent)
    closing = people.velocities - cmath.rect(PAPER_WORLD.speed, direction)
    gaps, _ = closest_approach(people.positions - robot.position, closing, PAPER_WORLD.leg_seconds)
    for person in np.argsort(gaps):
        # With a heading of zero, the body's frame is the fixed one.
        agent = Motion(robot.stamp, complex(people.positions[person]), 0.0, complex(people.velocities[person]))
        features = encounter_features(robot, agent, direction)
        if len(features):
            return features
    return np.zeros(0, dtype=np.float32)
