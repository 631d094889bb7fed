"""Dealing the evidence into two parts that are independent of each other."""

import dataclasses

import numpy as np

from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs.quantify.tally import ContextCounts
from deepdecs_ros.arrays import Array


def split_evidence(evidence: Evidence, share: float, random: np.random.Generator) -> tuple[Evidence, Evidence]:
    """About `share` of it, and the rest. Groups stay whole; without groups, each look goes its own way."""
    tally, in_first = evidence.tally, np.zeros(0, dtype=bool)
    tallies: list[ContextCounts] | list[None] = [None, None]
    if tally and tally.group_count:
        slots = int(tally.groups.max()) + 1
        in_first = random.permutation(slots) < round(share * slots)
        tallies = [_of_groups(tally, tally.group_count, kept) for kept in (in_first, ~in_first)]
    elif tally:
        tallies = [dataclasses.replace(tally, counts=part).nonzero() for part in _dealt(tally.counts, share, random)]
    counts = [one.pooled(evidence.counts.shape) for one in tallies if one] or _dealt(evidence.counts, share, random)
    samples = {name: _split_sample(one, in_first, share, random) for name, one in evidence.samples.items()}
    first, rest = (
        Evidence(counts[part], evidence.verifiers, {name: two[part] for name, two in samples.items()}, tallies[part])
        for part in (0, 1)
    )
    return first, rest


def _dealt(counts: Array, share: float, random: np.random.Generator) -> list[Array]:
    first = np.asarray(random.binomial(counts.astype(np.int64), share))
    return [first, counts - first]


def _of_groups(tally: ContextCounts, group_count: int, kept: Array) -> ContextCounts:
    """With only the groups that `kept` (groups,) marks, numbered anew from 0."""
    numbers, counts = np.cumsum(kept) - 1, np.where(kept[tally.groups], tally.counts, 0)
    return dataclasses.replace(
        tally, group_count=round(group_count * kept.mean()), groups=numbers[tally.groups], counts=counts
    ).nonzero()


def _split_sample(sample: Sample, in_first: Array, share: float, random: np.random.Generator) -> list[Sample]:
    if sample.by_group is not None:
        parts = (sample.by_group[kept] for kept in (in_first, ~in_first))
        return [dataclasses.replace(sample, sums=part.sum(axis=0), by_group=part) for part in parts]
    sums = (_split_proportion if sample.is_proportion else _split_mean)(sample, share, random)
    return [dataclasses.replace(sample, sums=np.stack(part, axis=-1).astype(float)) for part in sums]


def _split_proportion(sample: Sample, share: float, random: np.random.Generator) -> list[tuple[Array, ...]]:
    count, successes = sample.sums[..., 0], sample.sums[..., 1]
    parts = zip(_dealt(successes, share, random), _dealt(count - successes, share, random), strict=True)
    return [(hits + misses, hits, hits) for hits, misses in parts]


def _split_mean(sample: Sample, share: float, random: np.random.Generator) -> list[tuple[Array, ...]]:
    """Only the sums are kept, so a part's total is drawn as it would scatter if the samples were dealt out."""
    count, total, variance = sample.sums[..., 0], sample.sums[..., 1], sample.variances
    first, rest = _dealt(count, share, random)
    drawn = random.normal(first * sample.means, np.sqrt(variance * first * rest / np.maximum(count, 1)))
    # Both parts' means must stay within the range.
    least = np.maximum(first * sample.lowest, total - rest * sample.highest)
    most = np.minimum(first * sample.highest, total - rest * sample.lowest)
    first_total = np.clip(drawn, least, most)
    return [
        (size, summed, summed**2 / np.maximum(size, 1) + np.maximum(size - 1, 0) * variance)
        for size, summed in ((first, first_total), (rest, total - first_total))
    ]
