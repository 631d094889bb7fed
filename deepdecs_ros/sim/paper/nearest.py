"""Tracked people for a bundle of the paper's world, whose network knows only one agent."""

import cmath

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.contacts import closest_approach
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.tracking import Memory, People
from deepdecs_ros.mobile.world import Sensor, World
from deepdecs_ros.sim.paper.encounter_features import encounter_features
from deepdecs_ros.sim.paper.encounters import LEG_LENGTH

#: The range reaches the corners of the area in which an agent is nearby.
PAPER_WORLD = World(speed=1.0, radius=0.5, agent_radius=0.5, leg=LEG_LENGTH, sensor=Sensor(range=15.0))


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
