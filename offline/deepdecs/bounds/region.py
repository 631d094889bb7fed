"""A region in which all the measured numbers lie together, at a stated confidence.

It does not depend on any controller, so what holds over it holds however the controller was chosen.
"""

import math

import numpy as np
from scipy.special import betaincinv

from deepdecs.bounds.numbers import MeasuredNumbers
from deepdecs.model.method.augmentation import Augmented
from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs_ros.arrays import Array

#: name of a constant → (low, estimate, high)
Region = dict[str, tuple[float, float, float]]


def confidence_region(numbers: MeasuredNumbers, confidence: float, design_effect: float) -> Region:
    """Bonferroni's inequality over exact binomial intervals and, for means, empirical Bernstein bounds.

    Looks that come in groups count as `design_effect` times fewer independent ones.
    """
    table, samples = numbers.table, numbers.evidence.samples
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
    ends = zip(
        np.minimum(lows, estimates).tolist(), estimates.tolist(), np.maximum(highs, estimates).tolist(), strict=True
    )
    return dict(zip(numbers.names, ends, strict=True))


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
        if _is_proportion(sample):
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


def _is_proportion(sample: Sample) -> bool:
    """Within 0..1, the squares add up to the total only if every value is 0 or 1."""
    return (sample.lowest, sample.highest) == (0, 1) and np.array_equal(sample.sums[..., 1], sample.sums[..., 2])


def _mean_interval(sample: Sample, risk: float) -> tuple[Array, Array]:
    count = sample.sums[..., 0]
    if _is_proportion(sample):
        return _clopper_pearson(sample.sums[..., 1], count, risk)
    # Maurer and Pontil (2009), theorem 4, on both sides.
    level, span = math.log(4 / risk), sample.highest - sample.lowest
    reach = np.sqrt(2 * sample.variances * level / np.maximum(count, 1)) + 7 * span * level / (
        3 * np.maximum(count - 1, 1)
    )
    return np.maximum(sample.means - reach, sample.lowest), np.minimum(sample.means + reach, sample.highest)
