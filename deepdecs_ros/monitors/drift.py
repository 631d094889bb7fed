"""A sequential test, without labels, of whether (k̂, v) still occurs as it did in the test set.

The test set gives each class a row of frequencies of (k̂, v). Whatever the classes' shares, the draws must follow some
mixture of those rows; where the model fixes the shares, they must follow that one. Windows of several lengths are
G-tested against both as they slide, with the false-alarm rate shared out among all the tests.
"""

import itertools
from collections import deque

import numpy as np
from scipy.special import chdtri, xlogy

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle, ClassMix

HORIZON = 10_000
_WINDOWS = (25, 50, 100, 200, 400, 800, 1600, 3200, 6400)
_LOOKS_PER_WINDOW = 5


class DriftTest:
    """`false_alarms` is the share of runs of `HORIZON` decisions that may raise an alarm when nothing has changed.

    `counts` is (outcomes, true class, predicted class).
    """

    def __init__(self, counts: Array, class_mix: ClassMix | None, *, false_alarms: float = 0.01) -> None:
        self._classes = counts.shape[1]
        # (true class, cell), where a cell is one (k̂, v). Unseen is not impossible, hence the half.
        cells = counts.transpose(1, 0, 2).reshape(self._classes, -1) + 0.5
        self._sizes = cells.sum(axis=1)  # (true class,)
        self._rows = cells / self._sizes[:, None]
        self._mix = class_mix
        tests_per_horizon = sum(HORIZON * _LOOKS_PER_WINDOW / window for window in _WINDOWS)
        self._limit = chdtri(cells.shape[1] - 1, false_alarms / tests_per_horizon)  # a quantile of χ², by Bonferroni
        self._history: deque[int] = deque(maxlen=_WINDOWS[-1])
        self._seen = self._alarm_ends = 0
        self._why_off = ""
        self.alarm = ""

    @classmethod
    def of(cls, bundle: Bundle, *, false_alarms: float = 0.01) -> "DriftTest":
        """The test for a bundle. It never raises an alarm where its assumption, independent draws, is known to fail."""
        test = cls(bundle.counts, bundle.class_mix, false_alarms=false_alarms)
        if bundle.world:
            test._why_off = (
                "among people, one look is much like the last, and the bundle's counts come from many controllers; "
                "the guarantee monitor tests this bundle"
            )
        return test

    def describe(self) -> str:
        """For /diagnostics: the alarm, or how much has been seen without one."""
        if self._why_off:
            return f"not testing for drift: {self._why_off}"
        return self.alarm or f"no drift in {self._seen} decisions"

    def observe(self, predicted: int, outcome: int) -> None:
        """Count one decision. An alarm lasts until twice as many decisions as raised it have passed without one."""
        if self._why_off:
            return
        self._history.append(outcome * self._classes + predicted)
        self._seen += 1
        if self._seen >= self._alarm_ends:
            self.alarm = ""
        for window in _WINDOWS:
            due = self._seen % (window // _LOOKS_PER_WINDOW) == 0 and len(self._history) >= window
            finding = self._test_window(window) if due else ""
            if finding:
                self.alarm = f"drift: the last {window} decisions {finding}"
                self._alarm_ends = max(self._alarm_ends, self._seen + 2 * window)
                self._history.clear()

    def _test_window(self, window: int) -> str:
        """What is wrong with the last `window` decisions, if anything."""
        recent = np.fromiter(itertools.islice(reversed(self._history), window), int, window)
        observed = np.bincount(recent, minlength=self._rows.shape[1])
        if self._mix and self._fits(observed, np.array(self._mix.probabilities), self._mix.samples):
            return ""
        if not self._fits(observed, self._likeliest_mix(observed), None):
            return "fit no mixture of the classes in the test set"
        return "do not fit the class mix that the model assumed" if self._mix else ""

    def _fits(self, observed: Array, mix: Array, mix_samples: int | None) -> bool:
        """The G-test of the counts `observed` (cells,) against the rows, mixed in the shares `mix` (classes,)."""
        total = observed.sum()
        expected = total * mix @ self._rows
        statistic = 2 * xlogy(observed, observed / expected).sum()
        # The rows and the mix are estimates too; their error inflates the statistic by at most this factor.
        inflation = 1 + total * max((mix / self._sizes).max(), 1 / mix_samples if mix_samples else 0)
        return bool(statistic <= self._limit * inflation)

    def _likeliest_mix(self, observed: Array) -> Array:
        """The classes' shares that explain the counts best, by expectation maximisation."""
        mix, shares = np.full(self._classes, 1 / self._classes), observed / observed.sum()
        for _ in range(1000):
            gain = self._rows @ (shares / (mix @ self._rows))
            mix = mix * gain
            if (gain.max() - 1) * observed.sum() < 0.25:  # bounds the log-likelihood still to be gained
                break
        return mix
