"""A data set of pictures: a folder for each class, and within it perhaps one for each group."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from deepdecs.io.datasets.dataset import VALUES_PER_BATCH, Columns, Dataset
from deepdecs.io.datasets.labels import classes_of_labels, folded
from deepdecs.io.pictures import files_under, picture_batches
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


class PictureDataset(Dataset):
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
        return picture_batches(self._files, VALUES_PER_BATCH)
