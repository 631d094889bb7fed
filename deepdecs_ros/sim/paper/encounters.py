"""The random situations that the paper's robot meets."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.encounter import FEATURES, LOWEST

FREE_LEG_SECONDS = 9.95
AGENT_PROBABILITY = 0.8
WAIT_SECONDS = 5.0


def draw_encounters(random: np.random.Generator, count: int) -> Array:
    """(count, 5) float32, as an observation carries them."""
    return random.uniform(LOWEST, 1.0, (count, len(FEATURES))).astype(np.float32)


def draw_situation(random: np.random.Generator) -> Array | None:
    """An encounter, or None when no agent is nearby."""
    return draw_encounters(random, 1)[0] if random.random() < AGENT_PROBABILITY else None
