"""The guarantee monitor of a generic system: it evaluates the model on labelled decisions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import ParametricChain, Promise, Ratio
from deepdecs_ros.monitors.betting import RatioEstimator, is_refuted
from deepdecs_ros.monitors.chains import ChainEstimator
from deepdecs_ros.monitors.guarantee import EARLY_SHARE, GuaranteeMonitor, Joined, MonitoredPromises, MonitorOptions

#: The chance that a check ever objects although its assumption holds.
_RISK = 1e-4
#: Each sign is a fair coin if the assumption holds. A coin this unfair hardly moves the bounds, and is let pass.
_TOLERATED = 0.55
#: Draws are compared with one that is this many to twice as many draws back.
_FAR = 20


class AssumptionTest:
    """Tests that the labelled decisions are an unbiased, independent sample.

    Both are sign tests between decisions that are close in time, so drift does not trigger them. Labels biased towards
    a true class cannot be told from a change in the class mix. `cells` is the shape of the confusion counts. With
    `classes_may_persist`, only perception must be independent.
    """

    def __init__(self, cells: tuple[int, ...], classes: Sequence[str], *, classes_may_persist: bool) -> None:
        self._cells, self._classes, self._classes_may_persist = cells, classes, classes_may_persist
        # (2, outcomes, predicted class): how often a labelled draw was seen so and the unlabelled one before it was
        # not, and the other way round.
        self._selection = np.zeros((2, cells[0], cells[2]), dtype=np.int64)
        # How often a draw was like the one before and unlike a far one, and the other way round.
        self._likeness = np.zeros(2, dtype=np.int64)
        self._batch: list[int] = []

    def add_pair(self, labelled: tuple[int, int], unlabelled: tuple[int, int]) -> None:
        """The (outcome, predicted class) of a draw that got a label, and of the draw before it, which has none."""
        if labelled != unlabelled:
            self._selection[0][labelled] += 1
            self._selection[1][unlabelled] += 1

    def add_draws(self, cells: Array) -> None:
        """`cells` (draws,) are positions in the flattened confusion counts, in the order in which they were counted."""
        waiting = np.concatenate([np.array(self._batch, dtype=int), cells])
        whole = len(waiting) - len(waiting) % (3 * _FAR)
        self._batch = waiting[whole:].tolist()
        # A batch is some far draws and then as many pairs of neighbours, so that no draw is in two comparisons.
        batches = waiting[:whole].reshape(-1, 3 * _FAR)
        far, before, draw = batches[:, :_FAR], batches[:, _FAR::2], batches[:, _FAR + 1 :: 2]
        telling = far != before
        if self._classes_may_persist:
            _, (of_far, of_before, of_draw), _ = np.unravel_index(np.array([far, before, draw]), self._cells)
            telling &= (of_far == of_draw) & (of_before == of_draw)
        self._likeness += ((telling & (draw == before)).sum(), (telling & (draw == far)).sum())

    @property
    def violated_assumption(self) -> str:
        """Which assumption has been refuted and what to do about it, or ""."""
        labelled, unlabelled = self._selection
        favoured = _unfair(labelled, unlabelled, _RISK / labelled.size)
        if favoured.any():
            predicted = self._classes[int((labelled * favoured).sum(axis=0).argmax())]
            return (
                f"labels are no fair sample: some draws with '{predicted}' predicted get one more often than others. "
                "Choose which draws to label without looking at the decision"
            )
        alike, unlike = np.split(self._likeness, 2)
        if _unfair(alike, unlike, _RISK).any():
            return (
                "labelled draws resemble their neighbours, so they are not independent. "
                "Start a new tally with a larger `spacing`"
            )
        return ""

    def pack(self) -> dict[str, Any]:
        return {"selection": self._selection.tolist(), "likeness": self._likeness.tolist(), "batch": self._batch}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._selection[:], self._likeness[:], self._batch = stored["selection"], stored["likeness"], stored["batch"]


def _unfair(heads: Array, tails: Array, risk: float) -> Array:
    return np.asarray((heads > _TOLERATED * (heads + tails)) & is_refuted(_TOLERATED, heads, tails, risk))


#: Every `_STEP` draws, windows of these lengths are tested.
_STEP = 100
_WINDOWS = _STEP * np.array([1, 2, 4, 8, 12, 16, 24, 32, 64])
#: The chance of a false warning is for this many draws.
_HORIZON = 100_000
#: Within a class, the cells in which a window expects fewer draws are pooled, or χ² would not describe the statistic.
_LEAST_EXPECTED = 5


class FitTest:
    """An early warning: a two-sample G-test of the recent p(k̂, v | k) against the test set's.

    It has more power than a promise's test, which only the rare mistakes inform. A change need not be for the worse, so
    it stops nothing. `tested` is the test set's confusion counts, scaled to its number of independent inputs.
    """

    def __init__(self, tested: Array, false_alarms: float) -> None:
        self._tested, self._level = tested, false_alarms * _STEP / (_HORIZON * len(_WINDOWS))
        self._recent = np.zeros(0, dtype=int)
        self._failed_window = 0  # the length of the shortest window that did not fit at the last test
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
        failed = lengths[_p_values(windows.reshape(-1, *tested.shape), tested) < self._level]
        self._failed_window = int(failed[0]) if len(failed) else 0
        self.ever_warned |= bool(self._failed_window)

    @property
    def warning(self) -> str:
        if not self._failed_window:
            return ""
        return f"perception has changed: the last {self._failed_window:,} labelled decisions do not fit the test set"

    def pack(self) -> dict[str, Any]:
        return {"recent": self._recent.tolist(), "misfit": self._failed_window, "ever_warned": self.ever_warned}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._recent = np.array(stored["recent"], dtype=int)
        self._failed_window, self.ever_warned = stored["misfit"], stored["ever_warned"]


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


_NO_TERMS = (
    "the bundle does not say what each draw adds to it, and a robot has no model checker to work that out; "
    "run `deepdecs select` on its study again"
)


class DrawMonitor(GuaranteeMonitor):
    EVIDENCE = "labelled decisions"
    estimators: dict[str, RatioEstimator | ChainEstimator]

    def __init__(self, bundle: Bundle, options: MonitorOptions) -> None:
        spacing = options.spacing or _group_size(bundle)
        super().__init__(bundle, options, spacing)
        self.units = {"spacing": spacing}
        only_chains = all(isinstance(promise.terms, ParametricChain) for promise in self.promises.values())
        self._assumptions = AssumptionTest(bundle.counts.shape, bundle.policy.classes, classes_may_persist=only_chains)
        self._fit = FitTest(bundle.counts / spacing, EARLY_SHARE * options.false_alarms)
        self.estimators = {name: self._estimator(promise) for name, promise in self.promises.items()}

    @classmethod
    def monitored_promises(cls, bundle: Bundle) -> MonitoredPromises:
        promises = bundle.promises
        monitored = {name: promise for name, promise in promises.items() if promise.terms is not None}
        return MonitoredPromises.of(
            bundle, monitored, lambda name: promises[name].why_no_terms if name in promises else _NO_TERMS
        )

    def _estimator(self, promise: Promise) -> RatioEstimator | ChainEstimator:
        counts, terms = self.bundle.counts, promise.terms
        if isinstance(terms, ParametricChain):
            return ChainEstimator(terms, counts, promise.limits, **self.risks)
        assert terms, "a promise with no terms is not monitored"
        return RatioEstimator(_units(terms, np.arange(counts.size)), promise.limits, streams=1, **self.risks)

    def count(self, joined: Joined) -> None:
        self.add_draws(np.array([np.ravel_multi_index(joined.cell, self.counts.shape)]))
        if joined.unlabelled_before:
            outcome, _, predicted = joined.cell
            self._assumptions.add_pair((outcome, predicted), joined.unlabelled_before)

    def add_draws(self, cells: Array) -> None:
        """Count labelled draws, given by their positions (draws,) in the flattened confusion counts."""
        np.add.at(self.counts.reshape(-1), cells, 1)
        if not self.estimators:
            return
        self._assumptions.add_draws(cells)
        self._fit.add_draws(cells)
        for name, estimator in self.estimators.items():
            terms = self.promises[name].terms
            estimator.add(_units(terms, cells) if isinstance(terms, Ratio) else cells)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def early_warning(self) -> str:
        """That perception is not as it was in the test set, for better or worse."""
        return "" if self.violated_assumption else self._fit.warning

    @property
    def ever_warned(self) -> bool:
        """Of a broken promise, or early."""
        return self.ever_alarmed or self._fit.ever_warned

    @property
    def violated_assumption(self) -> str:
        return self._assumptions.violated_assumption if self.estimators else ""

    def caveat(self, name: str) -> str:
        return ", with the classes as modelled" if isinstance(self.estimators[name], ChainEstimator) else ""

    def pack(self) -> dict[str, Any]:
        return {**super().pack(), "premises": self._assumptions.pack(), "fit": self._fit.pack()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._assumptions.restore(stored["premises"])
        self._fit.restore(stored["fit"])


def _units(ratio: Ratio, cells: Array) -> Array:
    """(draws, 2): each draw's amount and exposure."""
    return np.column_stack([ratio.amounts.ravel()[cells], ratio.exposures.ravel()[cells]])


def _group_size(bundle: Bundle) -> int:
    groups = [prediction.groups for prediction in bundle.predictions.values() if prediction.groups]
    return math.ceil(bundle.counts.sum() / min(groups)) if groups else 1
