"""The situations that the robot meets. An encounter is five features, each divided by its limit.

They describe the other agent in the frame of the leg: the robot is at the origin and drives along +y.
"""

import math

import numpy as np

from deepdecs_ros.arrays import Array

FEATURES = ("x", "y", "speed", "heading", "turn_rate")
LIMITS = np.array([10.0, 10.0, 2.0, math.pi, math.pi / 2])
LOWEST = np.array([-1.0, 0.0, 0.0, -1.0, -1.0])

LEG_LENGTH = 10.0
FREE_LEG_SECONDS = 9.95
AGENT_PROBABILITY = 0.8
WAIT_SECONDS = 5.0


def draw_encounters(random: np.random.Generator, count: int) -> Array:
    """(count, 5) float32, as an observation carries them."""
    return random.uniform(LOWEST, 1.0, (count, len(FEATURES))).astype(np.float32)


def draw_situation(random: np.random.Generator) -> Array | None:
    """An encounter, or None when no agent is nearby."""
    return draw_encounters(random, 1)[0] if random.random() < AGENT_PROBABILITY else None
