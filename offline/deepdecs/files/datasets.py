"""Labelled inputs from a CSV file, an .npz file or a folder of pictures per class, in batches."""

import functools
import itertools
import math
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import IO, Any

import numpy as np

from deepdecs.files.labels import classes_of_labels, classes_of_one_hot, context_values, folded, group_names
from deepdecs.files.pictures import files_under, picture_batches
from deepdecs.files.tables import Table
from deepdecs.files.text import check_file
from deepdecs.limits import MAX_DATA_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest

_VALUES_PER_BATCH = 1 << 20
_LABEL_NAMES = ("label", "labels", "class", "target", "y", "k")
_INPUT_NAMES = ("inputs", "x", "features", "images", "logits", "data")
_GROUP_NAMES = ("group", "groups")
_INDEX_NAMES = ("", "index", "idx", "id", "row", "unnamed: 0")


@dataclass(frozen=True)
class Columns:
    """Which columns of a CSV file, or arrays of an .npz file, to use. Left empty, they are found by their names."""

    label: Sequence[str] = ()  # one name, or one for each class if the label is one-hot
    features: Sequence[str] = ()
    group: str | None = None
    context: Sequence[str] = ()
    #: The group and the context matter only in a test set. In another they may be missing, and are no features either.
    is_test: bool = True


class Dataset:
    """`labels` holds every input's class, counted from 0; the inputs themselves are only ever read in batches."""

    path: Path
    labels: Array
    feature_names: Sequence[str] = ()
    groups: Array | None = None  # each input's group, by name
    context: Mapping[str, Array] = MappingProxyType({})  # each input's value, by the name in `Columns.context`

    def batches(self) -> Iterator[Array]:
        raise NotImplementedError

    def inputs(self) -> Array:
        return np.concatenate(list(self.batches()))


def open_dataset(path: Path, classes: Sequence[str], columns: Columns) -> Dataset:
    """Raises InputError unless every class occurs."""
    kind = _Pictures if path.is_dir() else _Archive if path.suffix.lower() == ".npz" else _Rows
    dataset = kind(path, classes, columns)
    for missing in np.flatnonzero(np.bincount(dataset.labels, minlength=len(classes)) == 0).tolist():
        raise InputError(f"{path}: class '{classes[missing]}' is missing, so nothing can be said about its errors")
    return dataset


class _Rows(Dataset):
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
        named = (self._column(name) for name in _GROUP_NAMES if name in self._names)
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
        named = [
            name for name in _LABEL_NAMES if name in (self._names if len(name) > 1 else self._names[end - 1 : end])
        ]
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
        while batch := list(itertools.islice(rows, max(1, _VALUES_PER_BATCH // 16 // len(self._features)))):
            yield np.array(batch)


def _as_bits(cells: list[str]) -> list[str]:
    return [{"true": "1", "false": "0"}.get(cell.lower(), cell) for cell in cells]


class _Archive(Dataset):
    def __init__(self, path: Path, classes: Sequence[str], columns: Columns) -> None:
        self.path = path
        check_file(path, MAX_DATA_BYTES)
        try:
            with np.load(path, allow_pickle=False) as archive:
                label = self._pick(archive.files, columns.label, _LABEL_NAMES)
                self._name = self._pick(archive.files, columns.features, _INPUT_NAMES)
                if sum(entry.file_size for entry in archive.zip.infolist()) > MAX_DATA_BYTES:
                    raise InputError(f"{path}: unpacks to more than the limit of {MAX_DATA_BYTES >> 30} GiB")
                labels = archive[label]
                arrays = {folded(name): name for name in archive.files}
                groups = next((arrays[name] for name in _GROUP_NAMES if name in arrays), None)
                if columns.group and (columns.is_test or folded(columns.group) in arrays):
                    groups = self._pick(archive.files, (), [columns.group])
                context = {name: self._pick(archive.files, (), [name]) for name in columns.context if columns.is_test}
                besides = {name: archive[name] for name in (groups, *context.values()) if name}
        except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"{path}: not an .npz file of plain arrays (pickled objects are never read)") from None

        def place(row: int) -> str:
            return f"{path}: {label}[{row}]"

        if labels.ndim == 2 and labels.shape[1] == len(classes):
            self.labels = classes_of_one_hot(labels, place)
        elif labels.ndim and labels.size == len(labels) > 0:
            texts = labels.astype(int) if labels.dtype == bool else labels
            self.labels = classes_of_labels(texts.ravel().astype(str).tolist(), classes, place)
        else:
            raise InputError(f"{path}: {label} has shape {labels.shape}, not one label per input")

        def cells(name: str) -> tuple[list[str], Callable[[int], str]]:
            if besides[name].size != len(labels):
                raise InputError(f"{path}: {name} has shape {besides[name].shape}, not one value per input")
            return besides[name].ravel().astype(str).tolist(), lambda row: f"{path}: {name}[{row}]"

        self.groups = group_names(*cells(groups)) if groups else None
        self.context = {column: context_values(*cells(name)) for column, name in context.items()}

    def _pick(self, present: list[str], chosen: Sequence[str], usual: Sequence[str]) -> str:
        for wanted in [*chosen[: len(chosen) == 1], *usual]:
            for name in present:
                if folded(name) == folded(wanted):
                    return name
        raise InputError(f"{self.path}: has no array named '{usual[0]}', only {', '.join(present)}")

    def batches(self) -> Iterator[Array]:
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{self._name}.npy") as stream:
                done = 0
                for batch in self._read(stream):
                    broken = ~np.isfinite(batch.reshape(len(batch), -1)).all(axis=1)
                    if broken.any():
                        raise InputError(f"{self.path}: {self._name}[{done + broken.argmax()}] holds NaN or infinity")
                    done += len(batch)
                    yield batch
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{self.path}: {self._name} is damaged ({error})") from None

    def _read(self, stream: IO[bytes]) -> Iterator[Array]:
        npy = np.lib.format
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, by_column, kind = read_header(stream)
        if kind.kind not in "fiub" or shape[:1] != (len(self.labels),):
            raise InputError(
                f"{self.path}: {self._name} is {kind} of shape {shape}, not {len(self.labels)} numeric inputs"
            )
        if by_column:
            yield np.frombuffer(stream.read(), kind).reshape(shape, order="F")
            return
        width = math.prod(shape[1:])
        while content := stream.read(max(1, _VALUES_PER_BATCH // max(width, 1)) * width * kind.itemsize):
            yield np.frombuffer(content, kind).reshape(-1, *shape[1:])


class _Pictures(Dataset):
    def __init__(self, path: Path, classes: Sequence[str], columns: Columns) -> None:
        self.path = path
        self._files = [file for file in files_under(path) if file.parent != path]
        if not self._files:
            raise InputError(f"{path}: holds no folder of pictures per class")
        if columns.is_test and (columns.context or columns.group):
            raise InputError(f"{path}: pictures have no columns for data.group or data.context; subfolders are groups")
        parts = [file.relative_to(path).parts for file in self._files]
        folders = [folder for folder, *_ in parts]
        self.labels = classes_of_labels(folders, classes, lambda row: str(path / folders[row]))
        # A video may have frames of several classes, so subfolders of one name are one group. A loose picture is its
        # own. A single name, such as `images`, is only the way the folder is laid out.
        if len({inner[1] for inner in parts if len(inner) > 2}) > 1:
            names = [folded(inner[1]) if len(inner) > 2 else "/".join(inner) for inner in parts]
            self.groups = np.array(names, dtype=object)

    def batches(self) -> Iterator[Array]:
        return picture_batches(self._files, _VALUES_PER_BATCH)
