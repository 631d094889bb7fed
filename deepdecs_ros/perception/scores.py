"""The forms in which classifiers give their scores, and the logits that each stands for.

Verifiers work on logits. The logarithms of probabilities are logits, so a softmax that cannot be cut off can be undone.
"""

import math

import numpy as np

from deepdecs_ros.arrays import Array

LOGITS, PROBABILITIES = "logits", "probabilities"
#: A binary classifier with one output speaks of its second class.
ONE_LOGIT, ONE_PROBABILITY = "one logit", "one probability"
_SMALLEST = float(np.finfo(np.float32).tiny)
#: The logit of a probability of zero, which trees and quantised networks give.
RULED_OUT = math.log(_SMALLEST)
#: A score this far below zero is no probability, however roughly it was fitted.
STRAY = 0.5


def to_logits(scores: Array, form: str) -> Array:
    """(n, K), from scores (n, K) or, in the forms with one output, (n, 1)."""
    if form == LOGITS:
        return scores
    if form == ONE_LOGIT:
        return np.hstack([np.zeros_like(scores), scores])
    probabilities = np.hstack([1 - scores, scores]) if form == ONE_PROBABILITY else scores
    logits = np.log(np.maximum(probabilities, _SMALLEST))
    return np.where(probabilities < -STRAY, np.nan, logits)  # the perceiver reports a NaN
