"""The monitor whose evidence is labelled draws, which the bundle's terms turn into the model's values."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.promises import OpenChain, Promise, Ratio
from deepdecs_ros.monitors.betting import RatioGauge
from deepdecs_ros.monitors.guarantee.chains import ChainGauge
from deepdecs_ros.monitors.guarantee.draws import Joined
from deepdecs_ros.monitors.guarantee.fit import FitTest
from deepdecs_ros.monitors.guarantee.monitor import EARLY_SHARE, GuaranteeMonitor, MonitorOptions
from deepdecs_ros.monitors.guarantee.premises import Premises
from deepdecs_ros.monitors.guarantee.watchlist import Watchlist

_NO_TERMS = (
    "the bundle does not say what each draw adds to it, and a robot has no model checker to work that out; "
    "run `deepdecs select` on its study again"
)


class DrawMonitor(GuaranteeMonitor):
    EVIDENCE = "labelled decisions"
    gauges: dict[str, RatioGauge | ChainGauge]

    def __init__(self, bundle: Bundle, options: MonitorOptions) -> None:
        spacing = options.spacing or _group_size(bundle)
        super().__init__(bundle, options, spacing)
        self.units = {"spacing": spacing}
        only_chains = all(isinstance(promise.terms, OpenChain) for promise in self.promises.values())
        self._premises = Premises(bundle.counts.shape, bundle.policy.classes, classes_may_persist=only_chains)
        self._fit = FitTest(bundle.counts / spacing, EARLY_SHARE * options.false_alarms)
        self.gauges = {name: self._gauge(promise) for name, promise in self.promises.items()}

    @classmethod
    def watchlist(cls, bundle: Bundle) -> Watchlist:
        promises = bundle.promises
        watched = {name: promise for name, promise in promises.items() if promise.terms is not None}
        return Watchlist.of(
            bundle, watched, lambda name: promises[name].why_no_terms if name in promises else _NO_TERMS
        )

    def _gauge(self, promise: Promise) -> RatioGauge | ChainGauge:
        counts, terms = self.bundle.counts, promise.terms
        if isinstance(terms, OpenChain):
            return ChainGauge(terms, counts, promise.limits, **self.risks)
        assert terms, "a promise with no terms is not watched"
        return RatioGauge(_units(terms, np.arange(counts.size)), promise.limits, lanes=1, **self.risks)

    def count(self, joined: Joined) -> None:
        self.add_draws(np.array([np.ravel_multi_index(joined.cell, self.counts.shape)]))
        if joined.unlabelled_before:
            outcome, _, predicted = joined.cell
            self._premises.add_pair((outcome, predicted), joined.unlabelled_before)

    def add_draws(self, cells: Array) -> None:
        """Count labelled draws, given by their positions (draws,) in the flattened confusion counts."""
        np.add.at(self.counts.reshape(-1), cells, 1)
        if not self.gauges:
            return
        self._premises.add_draws(cells)
        self._fit.add_draws(cells)
        for name, gauge in self.gauges.items():
            terms = self.promises[name].terms
            gauge.add(_units(terms, cells) if isinstance(terms, Ratio) else cells)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def early_warning(self) -> str:
        """That perception is not as it was in the test set, for better or worse."""
        return "" if self.doubt else self._fit.warning

    @property
    def ever_warned(self) -> bool:
        """Of a broken promise, or early."""
        return self.ever_alarmed or self._fit.ever_warned

    @property
    def doubt(self) -> str:
        return self._premises.doubt if self.gauges else ""

    def caveat(self, name: str) -> str:
        return ", with the classes as modelled" if isinstance(self.gauges[name], ChainGauge) else ""

    def pack(self) -> dict[str, Any]:
        return {**super().pack(), "premises": self._premises.pack(), "fit": self._fit.pack()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._premises.restore(stored["premises"])
        self._fit.restore(stored["fit"])


def _units(ratio: Ratio, cells: Array) -> Array:
    """(draws, 2): each draw's amount and exposure."""
    return np.column_stack([ratio.amounts.ravel()[cells], ratio.exposures.ravel()[cells]])


def _group_size(bundle: Bundle) -> int:
    groups = [prediction.groups for prediction in bundle.predictions.values() if prediction.groups]
    return math.ceil(bundle.counts.sum() / min(groups)) if groups else 1
