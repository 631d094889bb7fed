"""Labelled inputs from a CSV file, an .npz file or a folder of pictures per class, in batches."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepdecs.io.datasets.dataset import Columns, Dataset
from deepdecs.io.datasets.folders import PictureDataset
from deepdecs.io.datasets.from_csv import TableDataset
from deepdecs.io.datasets.npz import ArchiveDataset
from deepdecs_ros.errors import InputError

__all__ = ["Columns", "Dataset", "open_dataset"]


def open_dataset(path: Path, classes: Sequence[str], columns: Columns) -> Dataset:
    """Raises InputError unless every class occurs."""
    kind = PictureDataset if path.is_dir() else ArchiveDataset if path.suffix.lower() == ".npz" else TableDataset
    dataset = kind(path, classes, columns)
    for missing in np.flatnonzero(np.bincount(dataset.labels, minlength=len(classes)) == 0).tolist():
        raise InputError(f"{path}: class '{classes[missing]}' is missing, so nothing can be said about its errors")
    return dataset
