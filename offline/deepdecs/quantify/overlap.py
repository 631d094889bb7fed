"""A test set must be new to the network and the verifiers, or the matrices flatter them."""

import hashlib

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.datasets import Dataset
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError


def check_separate(test: Dataset, others: dict[str, Dataset], *, allow_overlap: bool) -> None:
    """Raises InputError if a test input is also in one of the other sets, or if their columns differ."""
    digests = _digests(test) if others else np.zeros(0)
    for role, other in others.items():
        if list(test.feature_names) != list(other.feature_names) and sorted(test.feature_names) == sorted(
            other.feature_names
        ):
            raise InputError(
                f"{test.path}: its columns are in another order than in {other.path}; list them under data.features"
            )
        shared = np.isin(digests, _digests(other))
        if shared.any():
            message = (
                f"{test.path}: {shared.sum():,} of {len(shared):,} test inputs "
                f"(the first is number {shared.argmax() + 1}) also appear in the {role} set {other.path}, "
                "so the measured errors would be too low"
            )
            if not allow_overlap:
                raise InputError(f"{message}. Remove them or, if inputs do recur in use, set data.allow_overlap")
            log.warning(message)
        if test.groups is not None and other.groups is not None:
            both = sorted(set(test.groups) & set(other.groups))
            if both:
                log.warning(
                    f"{test.path}: {len(both):,} of its groups, such as '{both[0]}', also appear in the {role} set "
                    f"{other.path}. If they are the same recordings, the measured errors are too low"
                )


def _digests(dataset: Dataset) -> Array:
    rows = (row for batch in dataset.batches() for row in batch.astype(np.float32) + np.float32(0))  # -0 is 0
    return np.frombuffer(b"".join(hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in rows), np.uint64)
