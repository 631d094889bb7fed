"""A confidence sequence for a share: Robbins's beta-binomial mixture."""

import math

import numpy as np
from scipy.special import betaln, xlog1py, xlogy

from deepdecs_ros.arrays import Array

_BISECTIONS = 40


def least_share(hits: Array, misses: Array, risk: float) -> Array:
    """Lower bounds on the chances of a hit. Each is wrong at some time with a chance of at most `risk`."""
    too_low, plausible = np.zeros(len(hits)), hits / np.maximum(hits + misses, 1)
    for _ in range(_BISECTIONS):
        middle = (too_low + plausible) / 2
        refuted = is_refuted(middle, hits, misses, risk)
        too_low, plausible = np.where(refuted, middle, too_low), np.where(refuted, plausible, middle)
    return too_low


def is_refuted(share: Array | float, hits: Array, misses: Array, risk: float) -> Array:
    """A share is refuted once the counts are 1/risk times likelier under a Jeffreys mixture of shares than under it."""
    mixture = betaln(hits + 0.5, misses + 0.5) - betaln(0.5, 0.5)
    return np.asarray(mixture - xlogy(hits, share) - xlog1py(misses, -share) >= -math.log(risk))
