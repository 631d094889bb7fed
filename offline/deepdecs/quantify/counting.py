"""From a test set to evidence: perceiving each input, counting the looks, and checking that they are independent."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.io.datasets import Dataset
from deepdecs.model.method.context import START, Context
from deepdecs.quantify.evidence import ContextCounts, Evidence, Sample
from deepdecs.quantify.sequences import sequence_contexts, sequences_of
from deepdecs.study.sections import ContextConfig
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.perception.perceiver import Perceiver

#: Past this many, neighbouring groups are merged. They stay independent, and the intervals are as wide within 1 %.
MAX_GROUPS = 200


@dataclass(frozen=True)
class LabelledLooks:
    """Each array is (n,), of integers from 0."""

    true: Array
    predicted: Array
    outcome: Array
    groups: Array | None = None  # looks of one group may depend on each other; None if none do
    state: Mapping[str, Array] = field(default_factory=dict)  # the model's variables, just before the monitor moves
    previous: Array | None = None  # the row of the look before it in the same run, or -1
    weights: Array | None = None  # how many looks each stands for


@dataclass(frozen=True)
class Readings:
    """Samples (m,) of a measured constant, which lies from `lowest` to `highest`."""

    values: Array
    looks: Array  # (m,): the row of the look at which each was read
    lowest: float
    highest: float
    by_situation: bool = False  # the constant has a value for each (k, k̂, v) of that look


def context_of(config: ContextConfig | None) -> Context:
    if config is None:
        return Context()
    return Context(
        tuple(config.variables), "class" in config.last, "outcome" in config.last, config.classes == "measured"
    )


def measure_evidence(
    looks: LabelledLooks,
    verifiers: list[Grading],
    classes: int,
    context: ContextConfig | None,
    readings: Mapping[str, Readings],
    most_looks: int = 1,
) -> Evidence:
    """Counts the looks by context and by group, and sums the readings of each constant.

    If the model takes `most_looks` > 1 at one object and the groups hold sequences, their memory is counted too.
    """
    shape = (math.prod(len(verifier.words) for verifier in verifiers), classes, classes)
    cells = np.column_stack([looks.outcome, looks.true, looks.predicted]).astype(np.int64)
    cell_numbers = np.ravel_multi_index(tuple(cells.T), shape)
    weights = np.ones(len(cells), dtype=np.int64) if looks.weights is None else looks.weights.astype(np.int64)
    counts = np.bincount(cell_numbers, weights, math.prod(shape)).astype(np.int64).reshape(shape)
    groups, group_count = _numbered_groups(looks)
    slots = min(group_count or 1, MAX_GROUPS)

    def summed(name: str, one: Readings) -> Sample:
        values, rows = np.asarray(one.values, dtype=float), np.asarray(one.looks, dtype=np.int64)
        if not ((one.lowest <= values) & (values <= one.highest)).all():
            raise InputError(f"a reading of {name} lies outside {one.lowest:g} to {one.highest:g}")
        kept_by = shape if one.by_situation else ()
        bins = groups[rows] * math.prod(kept_by) + (cell_numbers[rows] if one.by_situation else 0)
        powers = [np.bincount(bins, weights[rows] * values**power, slots * math.prod(kept_by)) for power in range(3)]
        by_group = np.stack(powers, axis=-1).reshape(slots, *kept_by, 3).astype(float)
        return Sample(by_group.sum(axis=0), float(one.lowest), float(one.highest), by_group if group_count else None)

    kind, tally = context_of(context), None
    if group_count or kind != Context():
        keys, rows = _keys(looks, kind, classes), np.arange(len(cells))
        sequences = sequences_of(looks.true, looks.groups)
        if most_looks > 1 and sequences.length.max() > 1 and kind == Context(kind.variables):
            run_length, rows, memory = sequence_contexts(sequences, cells, classes, most_looks)
            kind = Context(kind.variables, last_outcome=True, run_length=run_length)
            keys = np.column_stack([keys[rows], memory])
        tally = ContextCounts(kind, group_count, groups[rows], keys, cells[rows], weights[rows]).merged()
    return Evidence(counts, verifiers, {name: summed(name, one) for name, one in readings.items()}, tally)


def _numbered_groups(looks: LabelledLooks) -> tuple[Array, int | None]:
    """Each look's group, from 0 and below MAX_GROUPS, and how many groups there were."""
    if looks.groups is None or not len(looks.groups):
        return np.zeros(len(looks.true), dtype=np.int64), None
    distinct, numbers = np.unique(looks.groups, return_inverse=True)
    return numbers * min(len(distinct), MAX_GROUPS) // len(distinct), len(distinct)


def _keys(looks: LabelledLooks, context: Context, classes: int) -> Array:
    """Each look's context, as (n, context.width)."""
    for name in context.variables:
        if name not in looks.state:
            raise InputError(f"data.context: the data gives no value of '{name}'{suggest(name, looks.state)}")
    columns = [looks.state[name] for name in context.variables]
    previous = np.full(len(looks.true), -1) if looks.previous is None else looks.previous

    def last(values: Array) -> Array:
        return np.where(previous >= 0, np.asarray(values, dtype=np.int64)[previous], START)

    if context.last_class:
        columns.append(last(looks.true))
    if context.last_outcome:
        columns.append(last(np.asarray(looks.outcome, dtype=np.int64) * classes + looks.predicted))
    return np.array(columns, dtype=np.int64).reshape(context.width, len(looks.true)).T


def inferences(perceiver: Perceiver, dataset: Dataset) -> Iterator[tuple[Array, Array]]:
    """Each batch's scaled inputs and logits."""
    for batch in dataset.batches():
        try:
            yield perceiver.infer(batch)
        except InputError as error:
            raise InputError(f"{dataset.path}: {error}") from None


def looks_of(perceiver: Perceiver, dataset: Dataset, context: ContextConfig | None) -> tuple[LabelledLooks, Array]:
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
            "together, with a `group` column or with subfolders of images"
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


_MAX_PAIRS = 2000
_MAX_VALUES = 256  # of each input
_MIN_PAIRS = 30
#: Two inputs are near-identical if they are this close, as a share of the usual distance within their class.
_NEAR = 0.25
#: How much more often than by chance neighbours must be near-identical for it to be worth a warning.
WORTH_A_WARNING = 0.25


class NeighbouringInputs:
    """Keeps a sample of the pairs of neighbouring inputs, as the batches pass. `labels` are those of all inputs."""

    def __init__(self, labels: Array) -> None:
        self._labels, self._random = labels, np.random.default_rng(0)
        firsts = self._random.choice(len(labels) - 1, min(len(labels) - 1, _MAX_PAIRS), replace=False)
        self._firsts = np.sort(firsts)
        self._rows = np.union1d(firsts, firsts + 1)
        self._kept: list[Array] = []
        self._passed = 0

    def add(self, batch: Array) -> None:
        flat = batch.reshape(len(batch), -1)
        rows = self._rows[(self._rows >= self._passed) & (self._rows < self._passed + len(flat))] - self._passed
        values = np.linspace(0, flat.shape[1] - 1, min(flat.shape[1], _MAX_VALUES)).astype(int)
        self._kept.append(flat[np.ix_(rows, values)].astype(float))
        self._passed += len(flat)

    def excess(self) -> float:
        """The share of neighbours that are near-identical, less that of random pairs of one class."""
        if len(self._firsts) < _MIN_PAIRS:
            return 0.0
        inputs, labels = np.concatenate(self._kept), self._labels[self._rows]
        spread = inputs.std(axis=0)
        inputs /= np.where(spread > 0, spread, 1)
        firsts = np.searchsorted(self._rows, self._firsts)
        random_partners = np.empty_like(firsts)
        for label in np.unique(labels[firsts]):
            of_class = labels[firsts] == label
            random_partners[of_class] = self._random.choice(np.flatnonzero(labels == label), of_class.sum())
        beside, apart = (
            np.linalg.norm(inputs[firsts] - inputs[others], axis=1) for others in (firsts + 1, random_partners)
        )
        near = _NEAR * np.median(apart)
        return float((beside <= near).mean() - (apart <= near).mean())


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
