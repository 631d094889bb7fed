"""What every verifier is: a score for a prediction, and thresholds that turn it into a grade."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.network import Network
from deepdecs_ros.perception.pixels import PixelFormat
from deepdecs_ros.perception.preprocessing import Preprocessing

#: Named arrays that a verifier works out once, and that the bundle carries to the robot.
Learnt = Mapping[str, Array]


@dataclass(frozen=True)
class Background:
    """What a verifier may learn from. The test set is never part of it."""

    network: Network
    preprocessing: Preprocessing
    pixels: PixelFormat | None
    #: For each calibration input, the network's output that stands for its class; empty with no calibration set.
    labels: Array
    #: Gives the scaled calibration inputs, in batches (n, *shape).
    inputs: Callable[[], Iterator[Array]]


class Verifier:
    """Subclass this, write `score`, and register the class under the entry point group `deepdecs.verifiers`.

    A study's `options` arrive as keyword arguments of the constructor.
    """

    needs_input: ClassVar[bool] = False
    #: False if the score depends on the thresholds, so that they cannot be tuned.
    tunable: ClassVar[bool] = True
    #: A doubt that must be shown wherever this verifier's outcome is.
    caveat: str = ""

    def __init__(self, network: Network, thresholds: Sequence[float]) -> None:
        self.thresholds = np.array(sorted(thresholds), dtype=float)

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        """Called once, when a study is quantified. Any arrays reach the constructor as the keyword `learnt`."""
        return {}

    def score(self, inputs: Array, logits: Array) -> Array:
        """(n,), higher for more trust. Inputs are scaled, (n, *shape), and empty unless `needs_input`."""
        raise NotImplementedError

    def grade(self, inputs: Array, logits: Array) -> Array:
        """(n,) integers from 0 to the number of thresholds."""
        scores = np.asarray(self.score(inputs if self.needs_input else np.zeros((len(logits), 0)), logits), dtype=float)
        if scores.shape != (len(logits),) or np.isnan(scores).any():
            raise InputError(f"{type(self).__name__} must give one score, not NaN, for each input")
        return np.searchsorted(self.thresholds, scores, side="right")
