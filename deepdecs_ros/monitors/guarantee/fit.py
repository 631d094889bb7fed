"""An early warning: whether each true class is still perceived as it was in the test set.

A promise that is broken by a little takes many labels to refute, because only the rare mistakes speak against it. All
of (k̂, v) speaks of whether p(k̂, v | k) has changed. The last labelled draws are compared with the test set by a
two-sample G-test, so the test set's own error counts. A change need not be for the worse, so this stops nothing.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from deepdecs_ros.arrays import Array

#: Every `_STEP` draws, windows of these lengths are tested.
_STEP = 100
_WINDOWS = _STEP * np.array([1, 2, 4, 8, 12, 16, 24, 32, 64])
#: The chance of a false warning is for this many draws.
_HORIZON = 100_000
#: Within a class, the cells in which a window expects fewer draws are pooled, or χ² would not describe the statistic.
_LEAST_EXPECTED = 5


class FitTest:
    """`tested` is the test set's confusion counts, scaled down to as many inputs as are independent."""

    def __init__(self, tested: Array, false_alarms: float) -> None:
        self._tested, self._level = tested, false_alarms * _STEP / (_HORIZON * len(_WINDOWS))
        self._recent = np.zeros(0, dtype=int)
        self._misfit = 0  # the length of the shortest window that did not fit at the last test
        self.ever_warned = False

    def add_draws(self, cells: Array) -> None:
        """`cells` (draws,) are positions in the flattened confusion counts."""
        until_test = _STEP - len(self._recent) % _STEP
        for some in np.split(cells, range(until_test, len(cells), _STEP)):
            self._recent = np.append(self._recent, some)
            if len(some) and len(self._recent) % _STEP == 0:
                self._recent = self._recent[-_WINDOWS[-1] :]
                self._test()

    def _test(self) -> None:
        lengths, tested = _WINDOWS[len(self._recent) >= _WINDOWS], self._tested
        windows = np.array([np.bincount(self._recent[-length:], minlength=tested.size) for length in lengths])
        misfits = lengths[_p_values(windows.reshape(-1, *tested.shape), tested) < self._level]
        self._misfit = int(misfits[0]) if len(misfits) else 0
        self.ever_warned |= bool(self._misfit)

    @property
    def warning(self) -> str:
        if not self._misfit:
            return ""
        return f"perception has changed: the last {self._misfit:,} labelled decisions do not fit the test set"

    def pack(self) -> dict[str, Any]:
        return {"recent": self._recent.tolist(), "misfit": self._misfit, "ever_warned": self.ever_warned}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._recent = np.array(stored["recent"], dtype=int)
        self._misfit, self.ever_warned = stored["misfit"], stored["ever_warned"]


def _p_values(windows: Array, tested: Array) -> Array:
    """(windows,): of each window's confusion counts, if its classes have the test set's chances of (k̂, v)."""
    samples = np.array(np.broadcast_arrays(windows, tested)).swapaxes(2, 3)
    seen = samples.reshape(*samples.shape[:3], -1)  # (the two samples, window, true class, cell)
    sizes = seen.sum(axis=-1, keepdims=True)
    shares = sizes / np.maximum(sizes.sum(axis=0), 1e-9)  # of each class, that each sample has

    rare = shares.min(axis=0) * seen.sum(axis=0) < _LEAST_EXPECTED
    pooled = np.concatenate([seen * ~rare, (seen * rare).sum(axis=-1, keepdims=True)], axis=-1)
    totals = pooled.sum(axis=0)
    statistics = 2 * xlogy(pooled, pooled / np.maximum(shares * totals, 1e-300)).sum(axis=(0, 2, 3))
    freedom = np.maximum((totals > 0).sum(axis=-1) - 1, 0).sum(axis=-1)
    return np.asarray(chdtrc(np.maximum(freedom, 1), np.maximum(statistics, 0)))
