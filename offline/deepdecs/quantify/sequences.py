"""Repeated looks at one object: the sequences of a test set, and how each look depends on those before it.

The model is a variable-length Markov chain. A look depends on the last (k̂, v), and on how long k̂ has stayed the same:
an object that was misread twice is likelier to be misread again than one that was misread once.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from deepdecs.model.method.context import START
from deepdecs_ros.arrays import Array

_MAX_RUN_LENGTH = 8


class Sequences(NamedTuple):
    """A sequence is a stretch of one group's rows that have one class. Each array is (n,), sequence after sequence."""

    rows: Array  # of the data set
    position: Array  # within the sequence, from 0
    length: Array  # of the sequence

    def starts(self, looks: int) -> Array:
        """Where an object's first look may fall: at a sequence's first row, or any that leaves room for `looks`."""
        return np.asarray(self.position <= np.maximum(self.length - looks, 0))


def sequences_of(labels: Array, groups: Array | None) -> Sequences:
    """Without groups, each row is a sequence of its own."""
    numbers = np.arange(len(labels)) if groups is None else np.unique(groups, return_inverse=True)[1]
    rows = np.argsort(numbers, kind="stable")
    begins = _changes(numbers[rows]) | _changes(labels[rows])
    sequence = np.cumsum(begins) - 1
    return Sequences(rows, _since(begins), np.bincount(sequence)[sequence])


def sequence_contexts(sequences: Sequences, cells: Array, classes: int, looks: int) -> tuple[int, Array, Array]:
    """`Context.run_length`, the rows to count (m,), and the last two columns of each one's key (m, 2).

    `cells` (n, 3) has each row's outcome, true class and predicted class. The model takes at most `looks` at an object.
    A row of a long sequence can be an object's first look, its second and so on, and is counted as each.
    """
    outcome, true, predicted = cells[sequences.rows].T
    position, starts = sequences.position, sequences.starts(looks)
    later = np.flatnonzero(position > 0)
    since_change = _since(_changes(predicted) | (position == 0))
    run, last = since_change[later - 1] + 1, (outcome * classes + predicted)[later - 1]
    kinds = true[later] * 2 + (predicted[later - 1] == true[later])
    length = _best_run_length(kinds, run, since_change[later] == 0, min(looks - 1, _MAX_RUN_LENGTH))

    # Each part has the rows of `later` that it counts, and their code for the run.
    parts = [(run >= length, 2 * length - 1)]
    for n in range(1, length):
        parts.append(((run >= n) & starts[np.maximum(later - n, 0)], 2 * n - 1))
        parts.append(((run == n) & (position[later] > n), 2 * n))
    rows = [np.flatnonzero(starts), *(later[kept] for kept, _ in parts)]
    keys = [np.tile([START, 0], (starts.sum(), 1))]
    keys += [np.column_stack([last[kept], np.full(kept.sum(), code)]) for kept, code in parts]
    return length, sequences.rows[np.concatenate(rows)], np.concatenate(keys)


def _best_run_length(kinds: Array, run: Array, changed: Array, longest: int) -> int:
    """By Akaike's criterion, for the chance that k̂ changes given the kind of the last look and the capped run."""

    def criterion(length: int) -> float:
        strata = np.unique(kinds * (length + 1) + np.minimum(run, length), return_inverse=True)[1]
        sizes, changes = np.bincount(strata), np.bincount(strata, changed)
        return float(len(sizes) - sum(xlogy(part, part / sizes).sum() for part in (changes, sizes - changes)))

    return min(range(1, longest + 1), key=criterion)


def _changes(values: Array) -> Array:
    return np.concatenate([[True], values[1:] != values[:-1]])


def _since(marks: Array) -> Array:
    """How far each entry lies past the last marked one."""
    index = np.arange(len(marks))
    return np.asarray(index - np.maximum.accumulate(np.where(marks, index, 0)))
