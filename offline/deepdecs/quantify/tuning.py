"""Choosing a verifier's thresholds for the best front, on calibration data only."""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from deepdecs_ros.arrays import Array

_CANDIDATE_CUTS = 128
TRIALS = 10


def tune_thresholds(
    scores: Array, labels: Array, predicted: Array, count: int, merit: Callable[[Array], float]
) -> Array:
    """`count` thresholds with a high `merit`.

    It starts from cuts that tell the classes apart best, cuts of equal shares, and cuts that share out the errors.
    What is left of the trials moves single thresholds of the best.
    """
    cuts = _candidates(scores, count)
    ranks = np.arange(1, count + 1) / (count + 1)
    errors = scores[labels != predicted] if (labels != predicted).any() else scores
    starts = [_most_informative(scores, labels, predicted, cuts, count)]
    starts += [_distinct(np.searchsorted(cuts, np.quantile(values, ranks)), len(cuts)) for values in (scores, errors)]
    tried = {start: merit(cuts[list(start)]) for start in dict.fromkeys(starts)}
    stride = max(1, len(cuts) // (3 * (count + 1)))
    for trial in range(TRIALS - len(tried)):
        # Each threshold goes up, then down; after a round of them all, the stride is halved.
        threshold, direction, rounds = trial // 2 % count, (-1) ** trial, trial // (2 * count)
        moved = np.array(max(tried, key=tried.__getitem__))
        moved[threshold] += direction * max(1, stride >> rounds)
        choice = _distinct(moved, len(cuts))
        if choice not in tried:
            tried[choice] = merit(cuts[list(choice)])
    return np.asarray(cuts[list(max(tried, key=tried.__getitem__))])


def _candidates(scores: Array, count: int) -> Array:
    """At least `count`, and each between two scores, so that no input sits on a threshold."""
    values = np.unique(scores)
    between = (values[1:] + values[:-1]) / 2
    picked = (
        np.unique(np.quantile(between, np.linspace(0, 1, max(_CANDIDATE_CUTS, 2 * count)), method="nearest"))
        if len(between)
        else between
    )
    # With too few distinct scores, the spare thresholds go just below them all, where they change nothing.
    step = max(float(np.ptp(values)), 1e-3) / 1e6
    steps_below = np.arange(max(count - len(picked), 0), 0, -1)
    return np.concatenate([values[0] - step * steps_below, picked])


def _distinct(indices: Array, size: int) -> tuple[int, ...]:
    """The nearest strictly rising indices below `size`."""
    order = np.arange(len(indices))
    # Indices rise strictly just if, less their own positions, they never fall.
    slack = np.clip(np.sort(indices) - order, 0, size - len(indices))
    return tuple((np.maximum.accumulate(slack) + order).tolist())


def _most_informative(scores: Array, labels: Array, predicted: Array, cuts: Array, count: int) -> tuple[int, ...]:
    """The cuts that leave the least entropy of the class given (k̂, grade), by dynamic programming."""
    classes, ends = labels.max() + 1, len(cuts) + 2
    # below[e, k̂, k]: the share of class k that is predicted k̂ and scores below end e. The ends are -∞, the cuts, ∞.
    below = np.zeros((ends, classes, classes))
    np.add.at(
        below, (np.searchsorted(cuts, scores, side="right") + 1, predicted, labels), 1 / np.bincount(labels)[labels]
    )
    below = below.cumsum(axis=0)
    # entropy[a, b]: that of one grade from end a to end b.
    entropy = np.full((ends, ends), np.inf)
    for start in range(ends - 1):
        inside = np.maximum(below[start + 1 :] - below[start], 0)
        totals = inside.sum(axis=2)
        entropy[start, start + 1 :] = xlogy(totals, totals).sum(axis=1) - xlogy(inside, inside).sum(axis=(1, 2))
    best, steps = entropy[0], []  # best[e]: the least entropy up to end e, with the cuts placed so far
    for _ in range(count):
        options = best[:, None] + entropy
        best = options.min(axis=0)
        steps.append(options.argmin(axis=0))
    chosen = [ends - 1]
    for step in reversed(steps):
        chosen.append(int(step[chosen[-1]]))
    return tuple(end - 1 for end in reversed(chosen[1:]))
