"""Running a data set through the network and the verifiers."""

import math
from collections.abc import Iterator

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.io.datasets import Dataset
from deepdecs.quantify.likeness import WORTH_A_WARNING, NeighbouringInputs
from deepdecs.quantify.looks import LabelledLooks
from deepdecs.study.sections.data import ContextPlan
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


def looks_of(perceiver: Perceiver, dataset: Dataset, context: ContextPlan | None) -> tuple[LabelledLooks, Array]:
    """A look for each input, and the logits (n, K). Warns where the inputs seem not to be independent."""
    outcomes, all_logits, neighbours = [], [], NeighbouringInputs(dataset.labels)
    with progress("quantifying", len(dataset.labels)) as advance:
        for inputs, logits in inferences(perceiver, dataset):
            outcomes.append(perceiver.outcomes(inputs, logits))
            all_logits.append(logits)
            neighbours.add(inputs)
            advance(len(logits))
    logits = np.concatenate(all_logits)
    if dataset.groups is None and (share := neighbours.excess()) > WORTH_A_WARNING:
        log.warning(
            f"{dataset.path}: about {100 * share:.0f} % of the inputs are near-identical to the one before, as the "
            "frames of a video are. The intervals count each as independent, and so are too narrow. Say which belong "
            "together, with a `group` column or with subfolders of pictures"
        )
    groups = None if dataset.groups is None else np.unique(dataset.groups, return_inverse=True)[1]
    state = {name: dataset.context[column] for name, column in context.variables.items()} if context else {}
    previous = _rows_before(np.zeros(len(logits), dtype=int) if groups is None else groups)
    return LabelledLooks(
        dataset.labels, perceiver.classify(logits), np.concatenate(outcomes), groups, state, previous
    ), logits


def _rows_before(groups: Array) -> Array:
    """For each row, the last one above it of the same group, or -1."""
    order, previous = np.argsort(groups, kind="stable"), np.full(len(groups), -1)
    above, below = order[:-1], order[1:]
    previous[below] = np.where(groups[below] == groups[above], above, -1)
    return previous


def tabulate(perceiver: Perceiver, outcomes: Array, labels: Array, logits: Array) -> Array:
    """The confusion counts (outcomes, true class, predicted class)."""
    classes = perceiver.network.outputs
    counts = np.zeros((math.prod(perceiver.grades), classes, classes), dtype=np.int64)
    np.add.at(counts, (outcomes, labels, perceiver.classify(logits)), 1)
    return counts
