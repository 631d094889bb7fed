"""A study's data sets: where each is stored, and opening it."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepdecs.io.datasets import Columns, Dataset, open_dataset
from deepdecs.study.schema import Study
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import zip_parts

ROLES = ("train", "calibration", "test")


class Examples(Dataset):
    """Rows (n, features) and their classes (n,), in memory. `path` is what messages call them."""

    def __init__(self, path: Path, rows: Array, labels: Array) -> None:
        self.path, self.rows, self.labels = path, rows, labels

    def batches(self) -> Iterator[Array]:
        yield self.rows


def file_of(study: Study, role: str, folder: Path) -> Path | None:
    """The study's own file, or the one that its world makes in `folder`. None if the study has no such set."""
    source = getattr(study.data, role)
    return source and (source.file or folder / "data" / f"{role}.npz")


def open_set(study: Study, role: str, folder: Path) -> Dataset | None:
    data, file = study.data, file_of(study, role, folder)
    if file is None:
        return None
    if not getattr(data, role).file:
        return open_dataset(file, study.classes, Columns())
    context = list(data.context.variables.values()) if data.context else []
    columns = Columns(data.label, data.features, data.group, context, is_test=role == "test")
    return open_dataset(file, study.classes, columns)


def npz_bytes(arrays: dict[str, Array]) -> bytes:
    """Unlike NumPy's, without dates, so that equal data has an equal checksum."""
    parts = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array)
        parts[f"{name}.npy"] = buffer.getvalue()
    return zip_parts(parts)
