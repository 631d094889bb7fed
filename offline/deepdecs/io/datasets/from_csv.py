"""A data set in a CSV file: a row for each input."""

import functools
import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from deepdecs.io.datasets.column_roles import ColumnRoles
from deepdecs.io.datasets.dataset import VALUES_PER_BATCH, Columns, Dataset
from deepdecs.io.datasets.labels import as_bits, classes_of_labels, classes_of_one_hot, context_values, group_names
from deepdecs.io.tables import Table
from deepdecs_ros.arrays import Array

#: A value takes about this many times more memory as a cell of text than in an array.
_TEXT_FACTOR = 16


class TableDataset(Dataset):
    def __init__(self, path: Path, classes: Sequence[str], columns: Columns) -> None:
        self.path, self._table = path, Table(path)
        layout = ColumnRoles(self._table, classes, columns)
        self._features = layout.features
        self.feature_names = [layout.names[column] for column in layout.features] if layout.names else []
        lines, texts, one_hot = self._read_all_but_features(layout)

        def line_of(row: int) -> str:
            return f"{path}: line {lines[row]}"

        def cell_of(column: int, row: int) -> str:
            return self._table.place(lines[row], column)

        if len(layout.label) == 1:
            self.labels = classes_of_labels(texts[layout.label[0]], classes, line_of)
        else:
            self.labels = classes_of_one_hot(one_hot, line_of)
        if layout.group is not None:
            self.groups = group_names(texts[layout.group], functools.partial(cell_of, layout.group))
        if columns.is_test:
            self.context = {
                name: context_values(texts[column], functools.partial(cell_of, column))
                for name, column in layout.context.items()
            }

    def _read_all_but_features(self, layout: ColumnRoles) -> tuple[list[int], dict[int, list[str]], Array]:
        """Each row's line, the cells of the columns of text, and any one-hot labels (rows, classes)."""
        is_one_hot, lines, one_hot = len(layout.label) > 1, [], []
        kept = (*layout.context.values(), layout.group, None if is_one_hot else layout.label[0])
        texts: dict[int, list[str]] = {column: [] for column in kept if column is not None}
        for line, cells in self._table.rows():
            lines.append(line)
            for column, text in texts.items():
                text.append(sys.intern(cells[column]))
            if is_one_hot:
                one_hot.append(self._table.numbers(line, as_bits(cells), layout.label))
        return lines, texts, np.array(one_hot)

    def batches(self) -> Iterator[Array]:
        rows = (self._table.numbers(line, cells, self._features) for line, cells in self._table.rows())
        size = max(1, VALUES_PER_BATCH // _TEXT_FACTOR // len(self._features))
        while batch := list(itertools.islice(rows, size)):
            yield np.array(batch)
