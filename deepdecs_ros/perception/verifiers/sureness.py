"""Verifiers that ask how sure the network itself is. They need only its logits."""

from collections.abc import Sequence

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.calibration import confidence
from deepdecs_ros.perception.network import Network
from deepdecs_ros.perception.verifiers.base import Verifier


class Confidence(Verifier):
    """The top softmax score after temperature scaling."""

    def __init__(self, network: Network, thresholds: Sequence[float], *, temperature: float) -> None:
        super().__init__(network, thresholds)
        if not temperature > 0 or not all(0 <= threshold <= 1 for threshold in thresholds):
            raise InputError("a confidence threshold lies from 0 to 1, and the temperature above 0")
        self.temperature = temperature

    def score(self, inputs: Array, logits: Array) -> Array:
        return confidence(logits, self.temperature)


class Margin(Verifier):
    """The gap between the two largest logits."""

    def score(self, inputs: Array, logits: Array) -> Array:
        ranked = np.sort(logits, axis=1)
        return np.asarray(ranked[:, -1] - ranked[:, -2])
