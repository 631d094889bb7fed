"""How typical a point is of a class, by the distance to its nearest neighbour among examples of that class.

In a network's last hidden layer this tells unfamiliar inputs from familiar ones (Sun et al., 2022). A distance means
little by itself, so it is ranked among the examples' own distances to each other.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.network import Network
from deepdecs_ros.perception.verifiers.base import Background, Learnt, Verifier

_MOST_EXAMPLES = 4000
_MOST_VALUES = 4_000_000
_FEWEST_OF_A_CLASS = 20
_PAIRS_PER_BATCH = 2_000_000


class Distance(Verifier):
    """How near the last hidden layer is to those of the calibration inputs of the predicted class.

    The score is a share of those inputs, so a threshold of 0.05 passes about 95 % of the inputs that are like them.
    """

    needs_input = True

    def __init__(self, network: Network, thresholds: Sequence[float], *, learnt: Learnt) -> None:
        super().__init__(network, thresholds)
        if max(thresholds, default=0) > 1:
            raise InputError("a distance threshold is a share of the calibration set, so it is at most 1")
        self._network, self._neighbours = network, Neighbours(learnt["examples"], learnt["classes"])

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        network, labels = background.network, background.labels
        if np.bincount(labels, minlength=network.outputs).min() < 2:
            raise InputError("it needs data.calibration, with at least two inputs of each class")
        chosen = chosen_examples(labels, network.hidden(np.zeros((1, *network.input_shape))).shape[1])
        examples, done = [], 0
        for batch in background.inputs():
            kept = batch[chosen[done : done + len(batch)]]
            examples += [network.hidden(kept).astype(np.float32)] if len(kept) else []
            done += len(batch)
        return {"examples": np.concatenate(examples), "classes": labels[chosen]}

    def score(self, inputs: Array, logits: Array) -> Array:
        return self._neighbours.typicality(self._network.hidden(inputs), logits.argmax(axis=1))


def chosen_examples(classes: Array, width: int) -> Array:
    """(n,) bool: evenly spaced members of each class, as many as a robot can hold and search."""
    present = np.unique(classes)
    allowed = max(min(_MOST_EXAMPLES, _MOST_VALUES // width) // len(present), _FEWEST_OF_A_CLASS)
    chosen = np.zeros(len(classes), dtype=bool)
    for one in present:
        members = np.flatnonzero(classes == one)
        chosen[members[np.linspace(0, len(members) - 1, min(allowed, len(members))).astype(int)]] = True
    return chosen


class Neighbours:
    """`examples` is (n, width) and `classes` (n,). Every class has at least two."""

    def __init__(self, examples: Array, classes: Array) -> None:
        self._examples = [examples[classes == one].astype(float) for one in range(classes.max() + 1)]
        self._usual = [np.sort(_nearest(members, members)) for members in self._examples]

    def typicality(self, points: Array, classes: Array) -> Array:
        """(n,): the share of a class's examples that lie at least as far from their neighbours as each point does."""
        shares = np.zeros(len(points))
        for one in np.unique(classes):
            distances = _nearest(points[classes == one].astype(np.float32).astype(float), self._examples[one])
            # A hair less, so that rounding cannot decide a tie.
            nearer = np.searchsorted(self._usual[one], distances * (1 - 1e-6))
            shares[classes == one] = 1 - nearer / len(self._usual[one])
        return shares


def _nearest(points: Array, examples: Array) -> Array:
    """(n,) squared distances. A point that is an example is not its own neighbour, or tuning would be misled."""
    found, norms = [], np.square(examples).sum(axis=1)
    size = max(1, _PAIRS_PER_BATCH // len(examples))
    for batch in (points[start : start + size] for start in range(0, len(points), size)):
        own_norms = np.square(batch).sum(axis=1, keepdims=True)
        two = np.partition(own_norms - 2 * batch @ examples.T + norms, 1, axis=1)[:, :2]
        two[two <= 1e-12 * own_norms] = 0
        found.append(np.where(two[:, 0] > 0, two[:, 0], two[:, 1]))
    return np.concatenate(found)
