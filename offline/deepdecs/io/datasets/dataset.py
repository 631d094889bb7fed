"""What every kind of data set offers, and how a study says which of its columns to use."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import numpy as np

from deepdecs_ros.arrays import Array

VALUES_PER_BATCH = 1 << 20
LABEL_NAMES = ("label", "labels", "class", "target", "y", "k")
GROUP_NAMES = ("group", "groups")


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
        return np.concatenate(list(self.batches()))
