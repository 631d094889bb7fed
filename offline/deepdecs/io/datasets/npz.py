"""A data set in an .npz file: an array of inputs and one of labels."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from deepdecs.io.datasets.dataset import GROUP_NAMES, LABEL_NAMES, VALUES_PER_BATCH, Columns, Dataset
from deepdecs.io.datasets.labels import classes_of_labels, classes_of_one_hot, context_values, folded, group_names
from deepdecs.io.text import check_file
from deepdecs.limits import MAX_DATA_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

_INPUT_NAMES = ("inputs", "x", "features", "images", "logits", "data")


class ArchiveDataset(Dataset):
    def __init__(self, path: Path, classes: Sequence[str], columns: Columns) -> None:
        self.path = path
        check_file(path, MAX_DATA_BYTES)
        try:
            with np.load(path, allow_pickle=False) as archive:
                label, group, context = self._find_arrays(archive.files, columns)
                if sum(entry.file_size for entry in archive.zip.infolist()) > MAX_DATA_BYTES:
                    raise InputError(f"{path}: unpacks to more than the limit of {MAX_DATA_BYTES >> 30} GiB")
                arrays = {name: archive[name] for name in (label, group, *context.values()) if name}
        except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"{path}: not an .npz file of plain arrays (pickled objects are never read)") from None
        self.labels = self._classes(label, arrays[label], classes)
        self.groups = group_names(*self._cells(group, arrays[group])) if group else None
        self.context = {column: context_values(*self._cells(name, arrays[name])) for column, name in context.items()}

    def _find_arrays(self, present: list[str], columns: Columns) -> tuple[str, str | None, dict[str, str]]:
        """The names of the labels, the groups and each context. That of the inputs is kept for later."""
        label = self._pick(present, columns.label, LABEL_NAMES)
        self._name = self._pick(present, columns.features, _INPUT_NAMES)
        spelt = {folded(name): name for name in present}
        group = next((spelt[name] for name in GROUP_NAMES if name in spelt), None)
        if columns.group and (columns.is_test or folded(columns.group) in spelt):
            group = self._pick(present, (), [columns.group])
        return label, group, {name: self._pick(present, (), [name]) for name in columns.context if columns.is_test}

    def _classes(self, name: str, labels: Array, classes: Sequence[str]) -> Array:
        def place(row: int) -> str:
            return f"{self.path}: {name}[{row}]"

        if labels.ndim == 2 and labels.shape[1] == len(classes):
            return classes_of_one_hot(labels, place)
        if not (labels.ndim and labels.size == len(labels) > 0):
            raise InputError(f"{self.path}: {name} has shape {labels.shape}, not one label per input")
        values = labels.astype(int) if labels.dtype == bool else labels
        return classes_of_labels(values.ravel().astype(str).tolist(), classes, place)

    def _cells(self, name: str, values: Array) -> tuple[list[str], Callable[[int], str]]:
        """One text for each input, and how to name its place."""
        if values.size != len(self.labels):
            raise InputError(f"{self.path}: {name} has shape {values.shape}, not one value per input")
        return values.ravel().astype(str).tolist(), lambda row: f"{self.path}: {name}[{row}]"

    def _pick(self, present: list[str], chosen: Sequence[str], usual: Sequence[str]) -> str:
        """The study's names are for a table if there are several of them."""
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
        """An .npy file, a batch at a time, which NumPy cannot do inside an archive."""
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
        while content := stream.read(max(1, VALUES_PER_BATCH // max(width, 1)) * width * kind.itemsize):
            yield np.frombuffer(content, kind).reshape(-1, *shape[1:])
