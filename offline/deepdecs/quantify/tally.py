"""Confusion counts kept apart by context and by group."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepdecs.model.method.context import START, Context
from deepdecs_ros.arrays import Array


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
