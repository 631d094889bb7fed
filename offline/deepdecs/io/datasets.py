"""Labelled inputs from a CSV file, an .npz file or a folder of images, read in batches."""

import functools
import itertools
import math
import re
import sys
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import IO

import numpy as np

from deepdecs.io.files import check_file, in_natural_order, natural_key
from deepdecs.io.labels import as_bits, classes_of_labels, classes_of_one_hot, context_values, folded, group_names
from deepdecs.io.tables import Table
from deepdecs.limits import MAX_DATA_BYTES
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming, suggest
from deepdecs_ros.perception.images import decode_image

VALUES_PER_BATCH = 1 << 20
_IMAGES_PER_BATCH = 64  # small ones may be resized to large ones
LABEL_NAMES = ("label", "labels", "class", "target", "y", "k")
GROUP_NAMES = ("group", "groups")
# In a table of images, where no column is a feature.
_FILE_NAMES = ("file", "file_name", "filename", "file name", "path", "image", "image")
_IMAGE_LABEL_NAMES = ("label", "labels", "class", "target")
_SEQUENCE_NAMES = (*GROUP_NAMES, "sequence", "video")
_IMAGE_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".tif",
    ".tiff",
    ".ppm",
    ".pgm",
    ".gif",
    ".webp",
    ".tga",
    ".jp2",
    ".avif",
)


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
        """The inputs, in the order of `labels`."""
        raise NotImplementedError

    def inputs(self) -> Array:
        """All at once. Images of several sizes, which `network.resize` allows, can only be had in `batches`."""
        batches = list(self.batches())
        if len({batch.shape[1:] for batch in batches}) > 1:
            raise InputError(f"{self.path}: its images have several sizes")
        return np.concatenate(batches)


def _batch_size(shape: tuple[int, ...]) -> int:
    size = max(1, VALUES_PER_BATCH // max(math.prod(shape), 1))
    return min(size, _IMAGES_PER_BATCH) if len(shape) > 1 and min(shape[:2]) > 1 else size


def open_dataset(path: Path, classes: Sequence[str], columns: Columns) -> Dataset:
    """Raises InputError unless every class occurs."""
    kind = ImageDataset if path.is_dir() else ArchiveDataset if path.suffix.lower() == ".npz" else TableDataset
    dataset = kind(path, classes, columns)
    for missing in np.flatnonzero(np.bincount(dataset.labels, minlength=len(classes)) == 0).tolist():
        raise InputError(f"{path}: class '{classes[missing]}' is missing, so nothing can be said about its errors")
    return dataset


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
        """A test set must have the group and context columns. In other sets they are optional."""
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
        end = self._width_without_metadata()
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

    def _width_without_metadata(self) -> int:
        """The group and the context may stand after the label."""
        metadata = {folded(name) for name in (*self._columns.context, *self._group_names())}
        last_values = {folded(cells[-1]) for _, cells in self._table.sample}
        if self.names[-1:] == ["group"] and last_values <= set(map(folded, self._classes)):
            metadata.discard("group")  # it holds the classes
        end = self._table.width
        while end > 1 and self.names and self.names[end - 1] in metadata:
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
        """Chooses an array by name. Several names in the study refer to a table's columns, and are ignored."""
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
        while content := stream.read(_batch_size(shape[1:]) * width * kind.itemsize):
            yield np.frombuffer(content, kind).reshape(-1, *shape[1:])


class ImageDataset(Dataset):
    """A subfolder for each class, or a table in the folder that lists the images in order of time, or both."""

    def __init__(self, path: Path, classes: Sequence[str], columns: Columns) -> None:
        self.path, files = path, files_under(path)
        tables = [table for file in files if file.parent == path and (table := _image_table(file))]
        beside = path.parent / f"{path.resolve().name}.csv"
        if len(tables) > 1:
            raise InputError(f"{path}: both {tables[0].path.name} and {tables[1].path.name} list images; keep one")
        if tables:
            self._read_table(tables[0], files, classes, columns)
        elif beside.is_file() and _image_table(beside):
            raise InputError(f"{beside}: lists images; move it into {path}, where it is read with them")
        elif columns.is_test and (columns.context or columns.group):
            raise InputError(f"{path}: data.group and data.context need a table in it, with a column `file` and theirs")
        else:
            self._files = [file for file in files if file.parent != path]
            self._read_subfolders(classes)

    def _read_subfolders(self, classes: Sequence[str]) -> None:
        if not self._files:
            raise InputError(f"{self.path}: holds no folder of images per class")
        if (groups := self._subfolder_groups()) is not None:
            # A video's frames may lie under several classes. Unless their numbers restart, those give their order.
            frames = [(group, file.name) for group, file in zip(groups, self._files, strict=True)]
            if len(set(frames)) == len(frames):
                order = sorted(range(len(frames)), key=lambda row: tuple(map(natural_key, frames[row])))
                self._files, groups = [self._files[row] for row in order], groups[order]
        self.groups, self.labels = groups, self._folder_labels(classes)

    def _folder_labels(self, classes: Sequence[str]) -> Array:
        folders = [file.relative_to(self.path).parts[0] for file in self._files]
        return classes_of_labels(folders, classes, lambda row: str(self.path / folders[row]))

    def _subfolder_groups(self) -> Array | None:
        """Subfolders of one name are one group, and a loose image is its own. A lone name such as `images` is none."""
        parts = [file.relative_to(self.path).parts for file in self._files]
        if len({inner[1] for inner in parts if len(inner) > 2}) < 2:
            return None
        return np.array([folded(inner[1]) if len(inner) > 2 else "/".join(inner) for inner in parts], dtype=object)

    def _read_table(self, table: Table, files: list[Path], classes: Sequence[str], columns: Columns) -> None:
        names, rows = [folded(name) for name in table.header or []], list(table.rows())

        def column(usual: Sequence[str], *, needed: bool = False) -> tuple[list[str], Callable[[int], str]] | None:
            at = next((names.index(folded(name)) for name in usual if folded(name) in names), None)
            if at is None and needed:
                raise InputError(f"{table.path}: there is no column '{usual[0]}'{suggest(usual[0], names)}")
            if at is None:
                return None
            return [cells[at] for _, cells in rows], lambda row: table.place(rows[row][0], at)

        listed = column(_FILE_NAMES)
        assert listed, "that is what makes it a table of images"
        self._files = self._listed_files(table.path, files, *listed)
        labels = column(columns.label or _IMAGE_LABEL_NAMES, needed=bool(columns.label))
        self.labels = classes_of_labels(labels[0], classes, labels[1]) if labels else self._folder_labels(classes)
        groups = column(
            [columns.group] if columns.group else _SEQUENCE_NAMES, needed=columns.is_test and bool(columns.group)
        )
        self.groups = group_names(*groups) if groups else self._subfolder_groups()
        context = {name: column([name], needed=True) for name in columns.context if columns.is_test}
        self.context = {name: context_values(*cells) for name, cells in context.items() if cells}

    def _listed_files(
        self, table: Path, files: list[Path], cells: list[str], place: Callable[[int], str]
    ) -> list[Path]:
        """The table must list each image once, by its path in the folder or by a file name that no other has."""
        images = [file for file in files if file.parent != self.path or file.suffix.lower() in _IMAGE_SUFFIXES]
        by_name = Counter(file.name for file in images)
        known = {file.name: file for file in images if by_name[file.name] == 1}
        for file in images:
            inner = file.relative_to(self.path).as_posix()
            known[inner] = known[f"{self.path.name}/{inner}"] = file
        rows: dict[Path, int] = {}
        for row, cell in enumerate(cells):
            found = known.get(cell.replace("\\", "/").removeprefix("./"))
            if found is None:
                cause = "may be any of several images; give its path" if by_name[cell] else "is no image"
                raise InputError(f"{place(row)}: '{cell}' {cause} in {self.path}")
            if rows.setdefault(found, row) != row:
                raise InputError(f"{place(row)}: '{cell}' is listed twice")
        if unlisted := [file for file in images if file not in rows]:
            raise InputError(f"{table}: has no row for {len(unlisted):,} image(s), such as {unlisted[0]}")
        return list(rows)

    def batches(self) -> Iterator[Array]:
        """Images of one depth. A batch ends where their size changes."""
        batch: list[Array] = []
        for file in self._files:
            image = read_image(file)
            if batch and image.dtype != batch[0].dtype:
                raise InputError(f"{file}: holds {image.dtype} values, and {self._files[0]} holds {batch[0].dtype}")
            if batch and (image.shape != batch[0].shape or len(batch) >= _batch_size(image.shape)):
                yield np.stack(batch)
                batch = []
            batch.append(image)
        yield np.stack(batch)


def _image_table(file: Path) -> Table | None:
    """The file as a table, if it is one with a column of file names."""
    if file.suffix.lower() not in (".csv", ".tsv"):
        return None
    table = Table(file, named=_FILE_NAMES)
    return table if table.header else None


def files_under(folder: Path) -> list[Path]:
    """In a fixed order, through links, without the hidden files and thumbnails that desktops leave."""
    return in_natural_order(_walk(folder, ()))


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    place = folder.resolve()
    if place in above:
        raise InputError(f"{folder}: is a link back to {place}, which holds it")
    for entry in folder.iterdir():
        if entry.name.startswith((".", "__MACOSX")) or entry.name.lower() in ("thumbs.db", "desktop.ini"):
            continue
        if entry.is_dir():
            yield from _walk(entry, (*above, place))
        elif entry.is_file():
            yield entry
        elif entry.is_symlink():
            raise InputError(f"{entry}: is a link to {entry.readlink()}, which is missing")


def read_image(path: Path) -> Array:
    """(height, width, 1 or 3)."""
    try:
        with naming(path):
            return decode_image(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
