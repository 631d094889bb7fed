"""A sequential test, without labels, of whether (k̂, v) still occurs as it did in the test set.

Windows of several lengths are G-tested as they slide, with the false-alarm rate shared out among all the looks.
"""

import itertools
from collections import deque

import numpy as np
from scipy.special import chdtri, xlogy

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.bundle import ClassMix

HORIZON = 10_000
_WINDOWS = (25, 50, 100, 200, 400, 800, 1600, 3200, 6400)
_LOOKS_PER_WINDOW = 5


class DriftTest:
    """`false_alarms` is the share of runs of `HORIZON` decisions that may raise an alarm when nothing has changed."""

    def __init__(self, counts: Array, class_mix: ClassMix | None, *, false_alarms: float = 0.01) -> None:
        self._classes = counts.shape[1]
        cells = counts.transpose(1, 0, 2).reshape(self._classes, -1) + 0.5  # unseen is not impossible
        self._sizes = cells.sum(axis=1)
        self._rows = cells / self._sizes[:, None]
        self._mix = class_mix
        looks = sum(HORIZON * _LOOKS_PER_WINDOW / window for window in _WINDOWS)
        self._limit = chdtri(cells.shape[1] - 1, false_alarms / looks)
        self._history: deque[int] = deque(maxlen=_WINDOWS[-1])
        self._seen = self._alarm_ends = 0
        self.alarm = ""

    def observe(self, predicted: int, outcome: int) -> None:
        """Count one decision. An alarm lasts until twice as many decisions as raised it have passed without one."""
        self._history.append(outcome * self._classes + predicted)
        self._seen += 1
        if self._seen >= self._alarm_ends:
            self.alarm = ""
        for window in _WINDOWS:
            due = self._seen % (window // _LOOKS_PER_WINDOW) == 0 and len(self._history) >= window
            if due and (finding := self._look(window)):
                self.alarm = f"drift: the last {window} decisions {finding}"
                self._alarm_ends = max(self._alarm_ends, self._seen + 2 * window)
                self._history.clear()

    def _look(self, window: int) -> str:
        recent = np.fromiter(itertools.islice(reversed(self._history), window), int, window)
        observed = np.bincount(recent, minlength=self._rows.shape[1])
        if self._mix and self._fits(observed, np.array(self._mix.probabilities), self._mix.samples):
            return ""
        if not self._fits(observed, self._likeliest_mix(observed), None):
            return "fit no mixture of the classes in the test set"
        return "do not fit the class mix that the model assumed" if self._mix else ""

    def _fits(self, observed: Array, mix: Array, mix_samples: int | None) -> bool:
        total = observed.sum()
        statistic = 2 * xlogy(observed, observed / (total * mix @ self._rows)).sum()
        # The rows and the mix are estimates too; their error inflates the statistic by at most this factor.
        inflation = 1 + total * max((mix / self._sizes).max(), 1 / mix_samples if mix_samples else 0)
        return bool(statistic <= self._limit * inflation)

    def _likeliest_mix(self, observed: Array) -> Array:
        """Expectation maximisation."""
        mix, shares = np.full(self._classes, 1 / self._classes), observed / observed.sum()
        for _ in range(1000):
            gain = self._rows @ (shares / (mix @ self._rows))
            mix = mix * gain
            if (gain.max() - 1) * observed.sum() < 0.25:  # bounds the log-likelihood still to be gained
                break
        return mix
