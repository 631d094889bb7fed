"""Finding rows that belong together, such as the frames of a video, in a test set that names no groups."""

import numpy as np

from deepdecs_ros.arrays import Array

_MAX_PAIRS = 2000
_MAX_VALUES = 256  # of each input
_MIN_PAIRS = 30
#: Two inputs are near-identical if they are this close, as a share of the usual distance within their class.
_NEAR = 0.25
#: How much more often than by chance neighbours must be near-identical for it to be worth a warning.
WORTH_A_WARNING = 0.25


class NeighbouringInputs:
    """Keeps a sample of the pairs of neighbouring inputs, as the batches pass. `labels` are those of all inputs."""

    def __init__(self, labels: Array) -> None:
        self._labels, self._random = labels, np.random.default_rng(0)
        firsts = self._random.choice(len(labels) - 1, min(len(labels) - 1, _MAX_PAIRS), replace=False)
        self._firsts = np.sort(firsts)
        self._rows = np.union1d(firsts, firsts + 1)
        self._kept: list[Array] = []
        self._passed = 0

    def add(self, batch: Array) -> None:
        flat = batch.reshape(len(batch), -1)
        rows = self._rows[(self._rows >= self._passed) & (self._rows < self._passed + len(flat))] - self._passed
        values = np.linspace(0, flat.shape[1] - 1, min(flat.shape[1], _MAX_VALUES)).astype(int)
        self._kept.append(flat[np.ix_(rows, values)].astype(float))
        self._passed += len(flat)

    def excess(self) -> float:
        """The share of neighbours that are near-identical, less that of random pairs of one class."""
        if len(self._firsts) < _MIN_PAIRS:
            return 0.0
        inputs, labels = np.concatenate(self._kept), self._labels[self._rows]
        spread = inputs.std(axis=0)
        inputs /= np.where(spread > 0, spread, 1)
        firsts = np.searchsorted(self._rows, self._firsts)
        strangers = np.empty_like(firsts)
        for label in np.unique(labels[firsts]):
            of_class = labels[firsts] == label
            strangers[of_class] = self._random.choice(np.flatnonzero(labels == label), of_class.sum())
        beside, apart = (np.linalg.norm(inputs[firsts] - inputs[others], axis=1) for others in (firsts + 1, strangers))
        near = _NEAR * np.median(apart)
        return float((beside <= near).mean() - (apart <= near).mean())
