"""A data set in a CSV file: a row for each input."""

import functools
import itertools
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.files.datasets.dataset import GROUP_NAMES, LABEL_NAMES, VALUES_PER_BATCH, Columns, Dataset
from deepdecs.files.datasets.labels import classes_of_labels, classes_of_one_hot, context_values, folded, group_names
from deepdecs.files.tables import Table
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest

_INDEX_NAMES = ("", "index", "idx", "id", "row", "unnamed: 0")


class TableDataset(Dataset):
    def __init__(self, path: Path, classes: Sequence[str], columns: Columns) -> None:
        self.path, self._table = path, Table(path)
        table = self._table
        self._names = [folded(name) for name in table.header or []]
        context = {name: self._column(name) for name in columns.context if self._wanted(name, columns)}
        aside = {folded(name) for name in (*columns.context, columns.group or "group")}
        label = [self._column(name) for name in columns.label] or self._find_label(classes, aside)
        if len(label) not in (1, len(classes)):
            raise InputError(f"{path}: a one-hot label has {len(classes)} columns, one per class, not {len(label)}")
        features = [self._column(name) for name in columns.features]
        group = self._find_group(columns, taken=[*label, *features, *context.values()])
        no_features = {*label, *context.values(), group, 0 if self._has_index() else None}
        self._features = features or [column for column in range(table.width) if column not in no_features]
        if not self._features or set(self._features) & set(label):
            raise InputError(f"{path}: the features must be columns other than the label")
        self.feature_names = [self._names[column] for column in self._features] if self._names else []
        lines, found = [], []
        texts: dict[int, list[str]] = {column: [] for column in (*context.values(), group) if column is not None}
        for line, cells in table.rows():
            lines.append(line)
            for column, kept in texts.items():
                kept.append(sys.intern(cells[column]))
            found.append(cells[label[0]] if len(label) == 1 else table.numbers(line, _as_bits(cells), label))

        def place(row: int) -> str:
            return f"{path}: line {lines[row]}"

        labels: Any = found
        self.labels = (
            classes_of_labels(labels, classes, place) if len(label) == 1 else classes_of_one_hot(np.array(found), place)
        )

        def cell(column: int, row: int) -> str:
            return table.place(lines[row], column)

        if group is not None:
            self.groups = group_names(texts[group], functools.partial(cell, group))
        if columns.is_test:
            self.context = {
                name: context_values(texts[at], functools.partial(cell, at)) for name, at in context.items()
            }

    def _wanted(self, name: str, columns: Columns) -> bool:
        return columns.is_test or folded(name) in self._names

    def _find_group(self, columns: Columns, taken: list[int]) -> int | None:
        if columns.group:
            return self._column(columns.group) if self._wanted(columns.group, columns) else None
        named = (self._column(name) for name in GROUP_NAMES if name in self._names)
        return next((column for column in named if column not in taken), None)

    def _column(self, name: str) -> int:
        if self._names.count(folded(name)) > 1:
            raise InputError(f"{self.path}: there are two columns named '{name}'")
        if folded(name) not in self._names:
            raise InputError(f"{self.path}: there is no column '{name}'{suggest(name, self._table.header or [])}")
        return self._names.index(folded(name))

    def _find_label(self, classes: Sequence[str], aside: set[str]) -> list[int]:
        """`aside` names the columns of the group and the context, which may stand after the label."""
        if all(folded(name) in self._names for name in classes):
            return [self._column(name) for name in classes]
        if self._names[-1:] == ["group"] and {folded(cells[-1]) for _, cells in self._table.sample} <= set(
            map(folded, classes)
        ):
            aside = aside - {"group"}  # it holds the classes
        end = self._table.width
        while end > 1 and self._names and self._names[end - 1] in aside:
            end -= 1
        # A column called y or k is as likely to be a feature, unless it comes last.
        named = [name for name in LABEL_NAMES if name in (self._names if len(name) > 1 else self._names[end - 1 : end])]
        if named:
            return [self._column(named[0])]
        ends = [_as_bits(cells[:end])[-len(classes) :] for _, cells in self._table.sample]
        if all(sorted(cell[:1] for cell in last) == ["0"] * (len(classes) - 1) + ["1"] for last in ends):
            raise InputError(
                f"{self.path}: the last {len(classes)} columns look like a one-hot label, but not of which class; "
                "name them after the classes, or list them in the order of the classes under data.label"
            )
        return [end - 1]

    def _has_index(self) -> bool:
        first = [cells[0] for _, cells in self._table.sample]
        if self._names and self._names[0] in _INDEX_NAMES:
            # Readings under a name that was left out are no index.
            return not any(re.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*", cell) for cell in first)
        return (
            len(first) > 3 and first[0] in ("0", "1") and first == [str(int(first[0]) + n) for n in range(len(first))]
        )

    def batches(self) -> Iterator[Array]:
        rows = (self._table.numbers(line, cells, self._features) for line, cells in self._table.rows())
        while batch := list(itertools.islice(rows, max(1, VALUES_PER_BATCH // 16 // len(self._features)))):
            yield np.array(batch)


def _as_bits(cells: list[str]) -> list[str]:
    return [{"true": "1", "false": "0"}.get(cell.lower(), cell) for cell in cells]
