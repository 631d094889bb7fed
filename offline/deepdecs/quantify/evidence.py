"""All that was measured: confusion counts by context and by group, and the samples of each constant."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepdecs.model.method.context import START, Context
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values


@dataclass(frozen=True)
class ContextCounts:
    """A sparse table: `counts[i]` looks of group `groups[i]`, in context `keys[i]`, fell into cell `cells[i]`."""

    context: Context
    group_count: int | None  # of the data, before any were merged; None if each look is independent
    groups: Array  # (entries,), from 0
    keys: Array  # (entries, context.width)
    cells: Array  # (entries, 3): outcome, true class, predicted class
    counts: Array  # (entries,)

    @classmethod
    def of_counts(cls, counts: Array) -> "ContextCounts":
        """Of plain confusion counts (outcomes, true class, predicted class)."""
        cells = np.argwhere(counts)
        no_keys = np.zeros((len(cells), 0), dtype=int)
        return cls(Context(), None, np.zeros(len(cells), dtype=int), no_keys, cells, counts[counts != 0])

    def merged(self) -> "ContextCounts":
        """With equal entries added up."""
        table = np.column_stack([self.groups, self.keys, self.cells])
        first, numbers = distinct_rows(table)
        counts = np.bincount(numbers, self.counts, len(first)).astype(self.counts.dtype)
        return dataclasses.replace(
            self, groups=self.groups[first], keys=self.keys[first], cells=self.cells[first], counts=counts
        )

    def nonzero(self) -> "ContextCounts":
        kept = self.counts > 0
        return dataclasses.replace(
            self, groups=self.groups[kept], keys=self.keys[kept], cells=self.cells[kept], counts=self.counts[kept]
        )

    def pooled(self, shape: tuple[int, ...]) -> Array:
        """The plain confusion counts (outcomes, true class, predicted class), over all contexts and groups."""
        counts = np.zeros(shape, dtype=self.counts.dtype)
        np.add.at(counts, tuple(self.cells.T), self.counts)
        return counts

    def renumbered(self, outcomes: Array, classes: int) -> "ContextCounts":
        """With outcome o called `outcomes[o]`."""
        keys, cells = self.keys.copy(), self.cells.copy()
        cells[:, 0] = outcomes[cells[:, 0]]
        if self.context.last_outcome:
            last = keys[:, len(self.context.variables) + self.context.last_class]
            outcome, predicted = np.divmod(last, classes)
            last[:] = np.where(last == START, START, outcomes[outcome] * classes + predicted)
        return dataclasses.replace(self, keys=keys, cells=cells).merged()

    def without_errors(self) -> "ContextCounts":
        """What a network that never errs, with no verifier, would have given."""
        context, true = dataclasses.replace(self.context, last_outcome=False), self.cells[:, 1]
        cells = np.column_stack([np.zeros_like(true), true, true])
        return dataclasses.replace(self, context=context, keys=self.keys[:, : context.width], cells=cells).merged()

    def pack(self) -> dict[str, Any]:
        columns = {name: getattr(self, name).T.tolist() for name in ("groups", "keys", "cells", "counts")}
        return {"context": dataclasses.asdict(self.context), "group_count": self.group_count, **columns}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "ContextCounts":
        context = Context(**{**stored["context"], "variables": tuple(stored["context"]["variables"])})
        groups, keys, cells, counts = (
            np.array(stored[name], dtype=np.int64) for name in ("groups", "keys", "cells", "counts")
        )
        return cls(context, stored["group_count"], groups, keys.reshape(context.width, len(counts)).T, cells.T, counts)


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """Where each distinct row of integers first stands, in sorted order, and each row's number among those.

    It packs rows into single integers, which sort many times faster than `np.unique(axis=0)` does.
    """
    packed = np.zeros(len(table), dtype=np.int64)
    for column in table.T:
        low, high = int(column.min(initial=0)), int(column.max(initial=0))
        if (int(packed.max(initial=0)) + 1) * (high - low + 1) >= 2**62:
            packed = np.unique(packed, return_inverse=True)[1]
        packed = packed * (high - low + 1) + (column - low)
    _, first, numbers = np.unique(packed, return_index=True, return_inverse=True)
    return first, numbers


@dataclass(frozen=True)
class Sample:
    """Sums over the samples of a quantity that lies from `lowest` to `highest`.

    `sums` is (count, total, total of squares). It is (outcomes, predicted class, 3) if it is kept by what was
    perceived, and (outcomes, true class, predicted class, 3) if by the whole situation.
    """

    sums: Array
    lowest: float
    highest: float
    by_group: Array | None = None  # (groups, *sums.shape), if the samples come from the groups of the tally

    @property
    def by_outcome(self) -> bool:
        return self.sums.ndim > 1

    @property
    def by_situation(self) -> bool:
        return self.sums.ndim == 4

    @property
    def is_proportion(self) -> bool:
        """Within 0..1, the squares add up to the total only if every value is 0 or 1."""
        return (self.lowest, self.highest) == (0, 1) and np.array_equal(self.sums[..., 1], self.sums[..., 2])

    @property
    def overall(self) -> "Sample":
        return Sample(self.sums.reshape(-1, 3).sum(axis=0), self.lowest, self.highest)

    @property
    def by_class(self) -> Array:
        """The mean for each true class, of a sample that is kept by situation."""
        return Sample(self.sums.sum(axis=(0, 2), keepdims=True), self.lowest, self.highest).means.ravel()

    @property
    def means(self) -> Array:
        """A cell with no sample backs off: to its (k, k̂), its k, the overall mean, and the middle of the range."""
        coarser = [self.sums.sum(axis=axes, keepdims=True) for axes in ((0, 2), 0)] if self.by_situation else []
        means = np.array((self.lowest + self.highest) / 2)
        for sums in (self.overall.sums, *coarser, self.sums):
            count, total = sums[..., 0], sums[..., 1]
            means = np.where(count > 0, total / np.where(count > 0, count, 1), means)
        return np.asarray(np.clip(means, self.lowest, self.highest))

    @property
    def variances(self) -> Array:
        count = self.sums[..., 0]
        return np.asarray(np.maximum(self.sums[..., 2] - count * self.means**2, 0) / np.maximum(count - 1, 1))

    def weighted(self, weights: Array) -> "Sample":
        """With each group's samples counted `weights[group]` times."""
        if self.by_group is None:
            return self
        return Sample(np.tensordot(weights, self.by_group, 1), self.lowest, self.highest)

    def pack(self) -> dict[str, Any]:
        grouped = {} if self.by_group is None else {"by_group": self.by_group.tolist()}
        return {"sums": self.sums.tolist(), "lowest": self.lowest, "highest": self.highest, **grouped}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Sample":
        by_group = np.array(stored["by_group"]) if "by_group" in stored else None
        return cls(np.array(stored["sums"]), stored["lowest"], stored["highest"], by_group)


@dataclass(frozen=True)
class Evidence:
    counts: Array  # (outcomes, true class, predicted class)
    verifiers: list[Grading]
    samples: dict[str, Sample] = field(default_factory=dict)  # by the name of the model's constant
    tally: ContextCounts | None = None  # the same counts by context and by group, if the data has either

    @property
    def grades(self) -> tuple[int, ...]:
        return tuple(len(verifier.words) for verifier in self.verifiers)

    @property
    def context(self) -> Context:
        return self.tally.context if self.tally else Context()

    @property
    def groups(self) -> int | None:
        """How many independent groups the looks come in; None if each look is independent."""
        return self.tally.group_count if self.tally else None

    def keeping(self, names: Sequence[str]) -> "Evidence":
        """What would have been measured with only these verifiers."""
        kept = [index for index, verifier in enumerate(self.verifiers) if verifier.name in names]
        grades = [self.grades[index] for index in kept]
        old_values = (outcome_values(outcome, self.grades) for outcome in range(len(self.counts)))
        renumbered = np.array([outcome_number([values[index] for index in kept], grades) for values in old_values])

        def merged(cells: Array) -> Array:
            summed = np.zeros((math.prod(grades), *cells.shape[1:]), dtype=cells.dtype)
            np.add.at(summed, renumbered, cells)
            return summed

        def merged_sample(sample: Sample) -> Sample:
            by_group = None if sample.by_group is None else np.array([merged(sums) for sums in sample.by_group])
            return dataclasses.replace(sample, sums=merged(sample.sums), by_group=by_group)

        return Evidence(
            merged(self.counts),
            [self.verifiers[index] for index in kept],
            {name: merged_sample(one) if one.by_outcome else one for name, one in self.samples.items()},
            self.tally.renumbered(renumbered, self.counts.shape[1]) if self.tally else None,
        )

    def scaled(self, classes: Array, constants: float) -> "Evidence":
        """The same rates, with `classes[k]` times the inputs of class k and `constants` times the samples."""
        samples = {name: dataclasses.replace(one, sums=one.sums * constants) for name, one in self.samples.items()}
        tally = self.tally
        if tally:
            tally = dataclasses.replace(tally, counts=tally.counts * classes[tally.cells[:, 1]])
        return Evidence(self.counts * classes[:, None], self.verifiers, samples, tally)

    def pack(self) -> dict[str, Any]:
        return {
            "counts": self.counts.tolist(),
            "verifiers": [dataclasses.asdict(verifier) for verifier in self.verifiers],
            "samples": {name: sample.pack() for name, sample in self.samples.items()},
            **({"tally": self.tally.pack()} if self.tally else {}),
        }

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Evidence":
        return cls(
            np.array(stored["counts"]),
            [Grading(**entry) for entry in stored["verifiers"]],
            {name: Sample.unpack(sample) for name, sample in stored["samples"].items()},
            ContextCounts.unpack(stored["tally"]) if "tally" in stored else None,
        )


def split_evidence(evidence: Evidence, share: float, random: np.random.Generator) -> tuple[Evidence, Evidence]:
    """A random split into about `share` of the evidence and the rest. Groups are kept whole."""
    tally, in_first = evidence.tally, np.zeros(0, dtype=bool)
    tallies: list[ContextCounts] | list[None] = [None, None]
    if tally and tally.group_count:
        slots = int(tally.groups.max()) + 1
        in_first = random.permutation(slots) < round(share * slots)
        tallies = [_of_groups(tally, tally.group_count, kept) for kept in (in_first, ~in_first)]
    elif tally:
        tallies = [
            dataclasses.replace(tally, counts=part).nonzero() for part in _split_counts(tally.counts, share, random)
        ]
    counts = [one.pooled(evidence.counts.shape) for one in tallies if one] or _split_counts(
        evidence.counts, share, random
    )
    samples = {name: _split_sample(one, in_first, share, random) for name, one in evidence.samples.items()}
    first, rest = (
        Evidence(counts[part], evidence.verifiers, {name: two[part] for name, two in samples.items()}, tallies[part])
        for part in (0, 1)
    )
    return first, rest


def _split_counts(counts: Array, share: float, random: np.random.Generator) -> list[Array]:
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
    parts = zip(_split_counts(successes, share, random), _split_counts(count - successes, share, random), strict=True)
    return [(hits + misses, hits, hits) for hits, misses in parts]


def _split_mean(sample: Sample, share: float, random: np.random.Generator) -> list[tuple[Array, ...]]:
    """Only the sums are kept, so a part's total is drawn as it would scatter if the samples were split at random."""
    count, total, variance = sample.sums[..., 0], sample.sums[..., 1], sample.variances
    first, rest = _split_counts(count, share, random)
    drawn = random.normal(first * sample.means, np.sqrt(variance * first * rest / np.maximum(count, 1)))
    # Both parts' means must stay within the range.
    least = np.maximum(first * sample.lowest, total - rest * sample.highest)
    most = np.minimum(first * sample.highest, total - rest * sample.lowest)
    first_total = np.clip(drawn, least, most)
    return [
        (size, summed, summed**2 / np.maximum(size, 1) + np.maximum(size - 1, 0) * variance)
        for size, summed in ((first, first_total), (rest, total - first_total))
    ]
