"""Which columns of a table hold the label, the features, the group and the context."""

import math
import re
from collections.abc import Sequence

from deepdecs.io.datasets.dataset import GROUP_NAMES, LABEL_NAMES, Columns
from deepdecs.io.datasets.labels import as_bits, folded
from deepdecs.io.tables import Table
from deepdecs_ros.errors import InputError, suggest

_INDEX_NAMES = ("", "index", "idx", "id", "row", "unnamed: 0")


class ColumnRoles:
    """Columns are numbered from 0. Those that the study does not name are told from the header and the first rows."""

    def __init__(self, table: Table, classes: Sequence[str], columns: Columns) -> None:
        self._table, self._path, self._classes, self._columns = table, table.path, classes, columns
        self.names = [folded(name) for name in table.header or []]
        self.context = {name: self._column(name) for name in columns.context if self._is_wanted(name)}
        #: One column, or one for each class if the label is one-hot.
        self.label = [self._column(name) for name in columns.label] or self._find_label()
        if len(self.label) not in (1, len(classes)):
            raise InputError(
                f"{self._path}: a one-hot label has {len(classes)} columns, one per class, not {len(self.label)}"
            )
        named_features = [self._column(name) for name in columns.features]
        self.group = self._find_group(taken=[*self.label, *named_features, *self.context.values()])
        no_features = {*self.label, *self.context.values(), self.group, 0 if self._has_index() else None}
        self.features = named_features or [column for column in range(table.width) if column not in no_features]
        if not self.features or set(self.features) & set(self.label):
            raise InputError(f"{self._path}: the features must be columns other than the label")
        if not named_features:
            self._refuse_text_features()

    def _refuse_text_features(self) -> None:
        """A column of remarks or file names was not meant as a feature. A single bad cell is named when it is read."""
        table = self._table
        rows = [(line, cells) for line, cells in table.sample if len(cells) == table.width]
        for column in self.features:
            if len(rows) > 2 and all(math.isnan(table.number(cells[column])) for _, cells in rows):
                line, cells = rows[0]
                raise InputError(
                    f"{table.place(line, column)}: '{cells[column]}' is no number, and nor are the cells below it. "
                    "List the inputs' columns under data.features, or name this one as data.group"
                )

    def _column(self, name: str) -> int:
        if self.names.count(folded(name)) > 1:
            raise InputError(f"{self._path}: there are two columns named '{name}'")
        if folded(name) not in self.names:
            raise InputError(f"{self._path}: there is no column '{name}'{suggest(name, self._table.header or [])}")
        return self.names.index(folded(name))

    def _is_wanted(self, name: str) -> bool:
        """A test set must have the group and the context. Another set may."""
        return self._columns.is_test or folded(name) in self.names

    def _find_group(self, taken: list[int]) -> int | None:
        named = self._columns.group
        if named:
            return self._column(named) if self._is_wanted(named) else None
        usual = (self._column(name) for name in GROUP_NAMES if name in self.names)
        return next((column for column in usual if column not in taken), None)

    def _find_label(self) -> list[int]:
        """The columns named after the classes, else one with a usual name, else the last."""
        classes = self._classes
        if all(folded(name) in self.names for name in classes):
            return [self._column(name) for name in classes]
        end = self._width_without_asides()
        for name in LABEL_NAMES:
            # A column called y or k is as likely to be a feature, unless it comes last.
            if name in (self.names if len(name) > 1 else self.names[end - 1 : end]):
                return [self._column(name)]
        last_cells = [as_bits(cells[:end])[-len(classes) :] for _, cells in self._table.sample]
        if all(sorted(cell[:1] for cell in cells) == ["0"] * (len(classes) - 1) + ["1"] for cells in last_cells):
            raise InputError(
                f"{self._path}: the last {len(classes)} columns look like a one-hot label, but not of which class; "
                "name them after the classes, or list them in the order of the classes under data.label"
            )
        return [end - 1]

    def _width_without_asides(self) -> int:
        """The group and the context may stand after the label."""
        asides = {folded(name) for name in (*self._columns.context, *self._group_names())}
        last_values = {folded(cells[-1]) for _, cells in self._table.sample}
        if self.names[-1:] == ["group"] and last_values <= set(map(folded, self._classes)):
            asides.discard("group")  # it holds the classes
        end = self._table.width
        while end > 1 and self.names and self.names[end - 1] in asides:
            end -= 1
        return end

    def _group_names(self) -> Sequence[str]:
        return [self._columns.group] if self._columns.group else GROUP_NAMES

    def _has_index(self) -> bool:
        """Whether the first column only numbers the rows."""
        first = [cells[0] for _, cells in self._table.sample]
        if self.names and self.names[0] in _INDEX_NAMES:
            # Readings under a name that was left out are no index.
            return not any(re.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*", cell) for cell in first)
        if len(first) <= 3 or first[0] not in ("0", "1"):
            return False
        return first == [str(int(first[0]) + row) for row in range(len(first))]
