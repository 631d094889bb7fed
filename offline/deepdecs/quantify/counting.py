"""Running a data set through the network and the verifiers."""

import math
from collections.abc import Iterator

import numpy as np

from deepdecs.feedback import progress
from deepdecs.files.datasets import Dataset
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.perceiver import Perceiver


def inferences(perceiver: Perceiver, dataset: Dataset) -> Iterator[tuple[Array, Array]]:
    """Each batch's scaled inputs and logits."""
    for batch in dataset.batches():
        try:
            yield perceiver.infer(batch)
        except InputError as error:
            raise InputError(f"{dataset.path}: {error}") from None


def confusion_counts(perceiver: Perceiver, dataset: Dataset) -> tuple[Array, Array]:
    """The counts (outcomes, true class, predicted class), and the logits (n, K)."""
    outcomes, all_logits = [], []
    with progress("quantifying", len(dataset.labels)) as advance:
        for inputs, logits in inferences(perceiver, dataset):
            outcomes.append(perceiver.outcomes(inputs, logits))
            all_logits.append(logits)
            advance(len(logits))
    logits = np.concatenate(all_logits)
    return tabulate(perceiver, np.concatenate(outcomes), dataset.labels, logits), logits


def tabulate(perceiver: Perceiver, outcomes: Array, labels: Array, logits: Array) -> Array:
    classes = perceiver.network.outputs
    counts = np.zeros((math.prod(perceiver.grades), classes, classes), dtype=np.int64)
    np.add.at(counts, (outcomes, labels, perceiver.classify(logits)), 1)
    return counts
