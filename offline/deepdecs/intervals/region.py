"""A region in which all the measured numbers lie together, at a stated confidence.

It does not depend on any controller, so what holds over it holds however the controller was chosen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from deepdecs.intervals.numbers import MeasuredNumbers
from deepdecs.model.method.augmentation import Augmented
from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs_ros.arrays import Array

_MAX_ASCENTS = 6


@dataclass(frozen=True)
class Region:
    """A box, within which each distribution still sums to 1. Each array is in the order of `numbers.names`."""

    numbers: MeasuredNumbers
    low: Array
    estimates: Array
    high: Array

    def corner(self, direction: Array) -> Array:
        """The point that lies furthest in this direction."""
        corner, cells = np.where(direction > 0, self.high, self.low), self.numbers.distributions
        # Each distribution starts at its low ends. What is left of 1 goes to the steepest cells first.
        cells = np.take_along_axis(cells, np.argsort(-direction[cells], axis=1, kind="stable"), axis=1)
        room, spare = self.high[cells] - self.low[cells], 1 - self.low[cells].sum(axis=1, keepdims=True)
        taken_before = np.cumsum(room, axis=1) - room
        corner[cells] = self.low[cells] + np.clip(spare - taken_before, 0, room)
        return corner

    def highest(self, value: Callable[[Array], float], gradient: Callable[[Array], Array]) -> tuple[float, Array]:
        """The greatest value of a smooth function, and where it is, by Frank and Wolfe's ascent from corner to corner.

        That is exact for a function that is monotone in each number, and otherwise a local maximum.
        """
        # It starts a little inside: at the estimates, a product of two rates that were measured as 0 has no slope.
        anywhere = np.arange(len(self.low), dtype=float)
        point = 0.9 * self.estimates + 0.05 * (self.corner(anywhere) + self.corner(-anywhere))
        best = value(point)
        for _ in range(_MAX_ASCENTS):
            corner = self.corner(gradient(point))
            if np.array_equal(corner, point):
                break
            steps = [corner, (corner + point) / 2]
            values = [value(step) for step in steps]
            if not max(values) > best:
                break
            best, point = max(values), steps[int(np.argmax(values))]
        return best, point


def confidence_region(numbers: MeasuredNumbers, confidence: float) -> Region:
    """Bonferroni's inequality over exact binomial intervals and, for means, empirical Bernstein bounds.

    Looks that come in groups count as `numbers.design_effect` times fewer independent ones.
    """
    table, samples, design_effect = numbers.table, numbers.evidence.samples, numbers.design_effect
    counted = np.broadcast_to(table.sizes > 0, table.counts.shape).sum()
    uncertain = counted + sum(one.sums.size // 3 for one in samples.values() if one.lowest < one.highest)
    risk = (1 - confidence) / max(uncertain, 1)
    intervals = [_clopper_pearson(table.counts / design_effect, table.sizes / design_effect, risk)]
    for sample in samples.values():
        shrunk = Sample(sample.sums / _sample_effect(sample, design_effect), sample.lowest, sample.highest)
        intervals.append(_mean_interval(shrunk, risk))
    lows, highs = (np.concatenate([np.ravel(interval[side]) for interval in intervals]) for side in (0, 1))
    estimates = numbers.estimates()
    # A borrowed look can move an estimate a little past the interval of the counts themselves.
    return Region(numbers, np.minimum(lows, estimates), estimates, np.maximum(highs, estimates))


def _sample_effect(sample: Sample, design_effect: float) -> float:
    """The looks' design effect, or the sample's own if its groups differ by more."""
    if sample.by_group is None:
        return 1.0
    residuals = sample.by_group[..., 1] - sample.by_group[..., 0] * sample.means  # (groups, *cells)
    independent = float((sample.by_group[..., 0].sum(axis=0) * sample.variances).sum())
    return max(design_effect, float((residuals**2).sum()) / independent if independent > 0 else 1.0)


def plausible_values(model: Augmented, evidence: Evidence, draws: int) -> dict[str, Array]:
    """Seeded draws of the measured numbers that scatter as their sampling errors do."""
    random = np.random.default_rng(0)
    cells = random.gamma(evidence.counts[..., None] + 0.5, size=(*evidence.counts.shape, draws))
    values = dict(
        zip(model.cell_names.ravel(), (cells / cells.sum(axis=(0, 2), keepdims=True)).reshape(-1, draws), strict=True)
    )
    for name, sample in evidence.samples.items():
        count, total = sample.sums[..., 0, None], sample.sums[..., 1, None]
        if sample.is_proportion:
            drawn = random.beta(total + 0.5, count - total + 0.5, (*count.shape[:-1], draws))
        else:
            # A few samples say little about a heavy tail, so the overall variance counts as one more of them.
            variance = (sample.variances[..., None] * count + sample.overall.variances) / (count + 1)
            drawn = random.normal(
                sample.means[..., None], np.sqrt(variance / np.maximum(count, 1)), (*count.shape[:-1], draws)
            )
        values |= zip(
            np.ravel(_names(model, name)), np.clip(drawn, sample.lowest, sample.highest).reshape(-1, draws), strict=True
        )
    return values


def _names(model: Augmented, constant: str) -> Array:
    return model.by_outcome_names.get(constant, np.array(constant, dtype=object))


def _clopper_pearson(successes: Array, trials: Array, risk: float) -> tuple[Array, Array]:
    failures = trials - successes
    low = np.where(successes > 0, betaincinv(np.maximum(successes, 1e-9), failures + 1, risk / 2), 0.0)
    return low, np.where(failures > 0, betaincinv(successes + 1, np.maximum(failures, 1e-9), 1 - risk / 2), 1.0)


def _mean_interval(sample: Sample, risk: float) -> tuple[Array, Array]:
    count = sample.sums[..., 0]
    if sample.is_proportion:
        return _clopper_pearson(sample.sums[..., 1], count, risk)
    # Maurer and Pontil (2009), theorem 4, on both sides.
    level, span = math.log(4 / risk), sample.highest - sample.lowest
    by_variance = np.sqrt(2 * sample.variances * level / np.maximum(count, 1))
    reach = by_variance + 7 * span * level / (3 * np.maximum(count - 1, 1))
    return np.maximum(sample.means - reach, sample.lowest), np.minimum(sample.means + reach, sample.highest)
