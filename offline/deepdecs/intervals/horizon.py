"""A reward gathered over a fixed number of steps, and its derivatives.

An edge's slope adds up, over the steps, the chance of being at its source times what its target can still gain. The
first runs forwards in time and the second backwards. To save memory, the second is kept only once in each block of
√horizon steps, and worked out again within the block.
"""

import math

import numpy as np

from deepdecs.compiled import Kernel
from deepdecs_ros.arrays import Array

#: Sources, targets and weights. The chain starts in state 0, and has two ends after its states, which gain nothing.
Edges = tuple[Array, Array, Array]


def value_within(edges: Edges, rewards: Array, horizon: int) -> float:
    gains = np.zeros(len(rewards) + 2)
    for steps in _blocks(horizon):
        gains = _gains(edges, rewards, gains, steps)[-1]
    return float(gains[0])


def slopes_within(edges: Edges, rewards: Array, horizon: int) -> tuple[Array, Array]:
    """Each edge's slope, and each state's expected visits."""
    blocks, kept = _blocks(horizon), [np.zeros(len(rewards) + 2)]
    for steps in blocks[:-1]:
        kept.append(_gains(edges, rewards, kept[-1], steps)[-1].copy())
    slopes, visits, where = np.zeros(len(edges[0])), np.zeros(len(rewards)), np.eye(1, len(rewards) + 2)[0]
    for steps, gains in zip(reversed(blocks), reversed(kept), strict=True):
        still_to_gain = _gains(edges, rewards, gains, steps - 1)[::-1].copy()
        places = np.zeros((steps + 1, len(where)))
        places[0] = where
        _walk(edges, places, still_to_gain, slopes)
        visits, where = visits + places[:-1, : len(rewards)].sum(axis=0), places[-1]
    return slopes, visits


def _blocks(horizon: int) -> list[int]:
    length = math.isqrt(horizon) + 1
    return [min(length, horizon - start) for start in range(0, horizon, length)]


def _gains(edges: Edges, rewards: Array, first: Array, steps: int) -> Array:
    """(steps + 1, states + 2): what each state can gain, with one step more in each row than in the one before."""
    gains = np.zeros((steps + 1, len(first)))
    gains[0], gains[1:, : len(rewards)] = first, rewards
    _add_successors(edges, gains)
    return gains


@Kernel
def _add_successors(edges: tuple, gains: Array) -> None:
    sources, targets, weights = edges
    for step in range(1, len(gains)):
        for edge in range(len(weights)):
            gains[step, sources[edge]] += weights[edge] * gains[step - 1, targets[edge]]


@Kernel
def _walk(edges: tuple, places: Array, still_to_gain: Array, slopes: Array) -> None:
    """Fills each row of `places`, the chance of being in each state, from the one before, and adds to `slopes`."""
    sources, targets, weights = edges
    for step in range(len(still_to_gain)):
        for edge in range(len(weights)):
            slopes[edge] += places[step, sources[edge]] * still_to_gain[step, targets[edge]]
            places[step + 1, targets[edge]] += places[step, sources[edge]] * weights[edge]
