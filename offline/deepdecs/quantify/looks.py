"""From single looks, and readings taken at them, to evidence."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from deepdecs.model.method.context import START, Context
from deepdecs.quantify.evidence import Evidence, Sample
from deepdecs.quantify.sequences import sequence_contexts, sequences_of
from deepdecs.quantify.tally import ContextCounts
from deepdecs.study.sections.data import ContextPlan
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InputError, suggest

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


@dataclass(frozen=True)
class Readings:
    """Samples (m,) of a measured constant, which lies from `lowest` to `highest`."""

    values: Array
    looks: Array  # (m,): the row of the look at which each was read
    lowest: float
    highest: float
    by_situation: bool = False  # the constant has a value for each (k, k̂, v) of that look


def context_of(plan: ContextPlan | None) -> Context:
    if plan is None:
        return Context()
    return Context(tuple(plan.variables), "class" in plan.last, "outcome" in plan.last, plan.classes == "measured")


def measure_evidence(
    looks: LabelledLooks,
    verifiers: list[Grading],
    classes: int,
    context: ContextPlan | None,
    readings: Mapping[str, Readings],
    most_looks: int = 1,
) -> Evidence:
    """Counts the looks by context and by group, and sums the readings of each constant.

    If the model takes `most_looks` > 1 at one object and the groups hold sequences, their memory is counted too.
    """
    shape = (math.prod(len(verifier.words) for verifier in verifiers), classes, classes)
    cells = np.column_stack([looks.outcome, looks.true, looks.predicted]).astype(np.int64)
    cell_numbers = np.ravel_multi_index(tuple(cells.T), shape)
    counts = np.bincount(cell_numbers, minlength=math.prod(shape)).reshape(shape)
    groups, group_count = _numbered_groups(looks)
    slots = min(group_count or 1, MAX_GROUPS)

    def summed(name: str, one: Readings) -> Sample:
        values, rows = np.asarray(one.values, dtype=float), np.asarray(one.looks, dtype=np.int64)
        if not ((one.lowest <= values) & (values <= one.highest)).all():
            raise InputError(f"a reading of {name} lies outside {one.lowest:g} to {one.highest:g}")
        kept_by = shape if one.by_situation else ()
        bins = groups[rows] * math.prod(kept_by) + (cell_numbers[rows] if one.by_situation else 0)
        powers = [np.bincount(bins, values**power, slots * math.prod(kept_by)) for power in range(3)]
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
        tally = ContextCounts(kind, group_count, groups[rows], keys, cells[rows], np.ones_like(rows)).merged()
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
