"""The monitor's probabilities in each context, including those with few samples or none.

The contexts form a tree with a level for each column of the key. An unseen context backs off to the nearest coarser
one, as in n-gram language models. The only other smoothing: where the counts would make a set of contexts absorbing,
because a recording ended there, one of them borrows a pseudo-count from the overall distribution.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from deepdecs.model.language.program import Program
from deepdecs.model.method.context import START, Case, Draw, Key, first_class, variable_ranges
from deepdecs.model.method.roles import Roles
from deepdecs.quantify.evidence import ContextCounts, distinct_rows
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

#: A context or situation with fewer samples than this is thin.
THIN = 30
_MAX_CELLS = 2_000_000


class ContextTable:
    """`shape` is (outcomes, K, K), `ranges` has each variable's values, and `start` is the model's first class.

    A *row* is what sums to 1: a case's cells with measured classes, or else its cells of one true class.
    """

    def __init__(
        self, tally: ContextCounts, shape: tuple[int, ...], ranges: Sequence[range] = (), start: int = 0
    ) -> None:
        self.context, self.shape, self._tally = tally.context, shape, tally
        #: The axes of (cases, outcomes, true, predicted) over which a row runs.
        self.row_axes = (1, 2, 3) if self.context.measured_classes else (1, 3)
        outcomes, classes, _ = shape
        sizes = [*map(len, ranges), *[classes] * self.context.last_class, outcomes * classes]
        if self.context.run_length:
            sizes[-1:] = [outcomes * classes + 1, self.context.top_run]
        keys = self._checked_keys(ranges, start)
        first, self._entry_keys = distinct_rows(keys)
        seen = [tuple(key) for key in keys[first].tolist()]
        self._children: dict[Key, dict[int, None]] = {(): {}}
        for key in seen:
            for length in range(len(key)):
                self._children.setdefault(key[:length], {})[key[length]] = None
        unseen = [
            Case(key, tuple(values))
            for key, values in self._children.items()
            if len(key) < self.context.width and len(values) < sizes[len(key)] and not self._is_first_look(key)
        ]
        self.cases = [*map(Case, seen), *unseen] or [Case(())]
        if len(self.cases) * math.prod(shape) > _MAX_CELLS:
            raise InputError(f"data.context: {len(self.cases):,} contexts are past the limit of {_MAX_CELLS:,} counts")
        self._numbers = {case.key: number for number, case in enumerate(self.cases)}
        self._entry_cells = np.ravel_multi_index(tuple(tally.cells.T), shape)
        self._ancestors = self._ancestor_sums(seen)
        #: (cases, outcomes, true, predicted): each case's own looks, of which an unseen one has none.
        self.counts = self._own_counts(tally.counts)
        #: How many looks of its own each row rests on, with the row's axes kept at length 1.
        self.sizes = self.counts.sum(axis=self.row_axes, keepdims=True)
        # An object that is misread at every look is a finding, not a trap.
        self._borrows = np.zeros(len(self.cases), dtype=bool) if self.context.run_length else self._trapped()

    def case_of(self, key: Key) -> int:
        """The number of the case that a context belongs to."""
        while key not in self._numbers:
            key = key[:-1]
        return self._numbers[key]

    def first_look(self, key: Key) -> int:
        """The case of the first look at an object, with the variables as in this key."""
        width = len(self.context.variables)
        return self.case_of((*key[:width], START, 0) if len(key) >= width else key)

    def _is_first_look(self, key: Key) -> bool:
        return key[len(self.context.variables) :] == (START,)

    def chances(self, weights: Array | None = None) -> Array:
        """(cases, outcomes, true, predicted), with each group's looks counted `weights[group]` > 0 times."""
        tally = self._tally
        counts = self.counts if weights is None else self._own_counts(tally.counts * weights[tally.groups])
        return self._normalised(self._with_borrowed(self._backed_off(counts), counts))

    @functools.cached_property
    def draws(self) -> list[Draw]:
        """The chances as exact fractions."""
        counts = self.counts.astype(np.int64)
        overall = self._backed_off_overall(counts).astype(np.int64)[0]
        axes = tuple(axis - 1 for axis in self.row_axes)
        draws = []
        for case, used, own, borrows in zip(self.cases, self._backed_off(counts), counts, self._borrows, strict=True):
            parts = used.astype(np.int64).astype(object)
            if borrows:
                parts = parts * overall.sum(axis=axes, keepdims=True).astype(object) + overall.astype(object)
            chances = np.frompyfunc(Fraction, 2, 1)(parts, parts.sum(axis=axes, keepdims=True))
            note = f"{own.sum():,} samples" if own.any() else "No samples, so those of a coarser context"
            draws.append(Draw(case, chances, note + ", and one more from all contexts" * bool(borrows)))
        if self.context.run_length:
            return [draw._replace(first=draws[self.first_look(draw.case.key)].chances) for draw in draws]
        return draws

    def _checked_keys(self, ranges: Sequence[range], start: int) -> Array:
        """A look that follows no other comes after the model's start, where k̂ = k and every verifier is at its best."""
        keys = self._tally.keys.copy()
        for name, allowed, values in zip(self.context.variables, ranges, keys.T, strict=False):
            outside = values[(values < allowed.start) | (values >= allowed.stop)]
            if len(outside):
                raise InputError(
                    f"data.context: the data has {name} = {outside[0]}, "
                    f"and the model allows {allowed.start}..{allowed.stop - 1}"
                )
        if self.context.run_length:
            return keys
        for column, first in enumerate(self._last_columns(self.shape[0] - 1, start, start), len(ranges)):
            keys[keys[:, column] == START, column] = first
        return keys

    def _last_columns(self, outcome: int, true: int, predicted: int) -> Key:
        """How the key ends after this look."""
        context = self.context
        return (true,) * context.last_class + (outcome * self.shape[1] + predicted,) * context.last_outcome

    def _ancestor_sums(self, seen: list[Key]) -> list[tuple[Array, Array]]:
        """From fine to coarse: a matrix that adds the seen cases up by the start of their key, and each case's sum.

        A case whose key is too short for a level gets that level's last sum, which is empty.
        """
        levels = []
        for length in reversed(range(self.context.width)):
            starts = {key: number for number, key in enumerate(dict.fromkeys(key[:length] for key in seen))}
            rows = [starts[key[:length]] for key in seen]
            adding = sparse.csr_array(
                (np.ones(len(seen)), (rows, range(len(seen)))), (len(starts) + 1, len(self.cases))
            )
            levels.append((adding, np.array([starts.get(case.key[:length], len(starts)) for case in self.cases])))
        return levels

    def _own_counts(self, entries: Array) -> Array:
        cells = math.prod(self.shape)
        summed = np.bincount(self._entry_keys * cells + self._entry_cells, entries, len(self.cases) * cells)
        return summed.reshape(-1, *self.shape).astype(float)

    def _backed_off(self, counts: Array) -> Array:
        """With each empty row filled from the finest context above it that has looks."""
        used = counts
        for adding, sum_of_case in self._ancestors:
            coarser = (adding @ counts.reshape(len(counts), -1))[sum_of_case].reshape(counts.shape)
            used = np.where(used.any(axis=self.row_axes, keepdims=True), used, coarser)
        return np.where(used.any(axis=self.row_axes, keepdims=True), used, self._backed_off_overall(counts))

    def _backed_off_overall(self, counts: Array) -> Array:
        """Of a class that never occurs nothing is known, and all its cells count alike."""
        overall = counts.sum(axis=0, keepdims=True)
        return np.where(overall.any(axis=self.row_axes, keepdims=True), overall, 1)

    def _normalised(self, counts: Array) -> Array:
        return np.asarray(counts / counts.sum(axis=self.row_axes, keepdims=True))

    def _with_borrowed(self, used: Array, counts: Array) -> Array:
        one_look = self._normalised(self._backed_off_overall(counts))
        return np.asarray(used + self._borrows[:, None, None, None] * one_look)

    def _trapped(self) -> Array:
        """Which cases borrow: the largest of each set that is never left while the variables stay as they are.

        A set that gives every situation is no trap. Nor is a single context with no memory, unless it is thin.
        """
        possible = self._backed_off(self.counts) > 0
        everything = self._backed_off_overall(self.counts)[0] > 0
        sources, targets = np.array(list(self._successions(possible))).T
        graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (len(self.cases),) * 2)
        count, component = connected_components(graph, connection="strong")
        leaving = sources[component[sources] != component[targets]]
        is_left = np.isin(np.arange(count), component[leaving])
        sizes, remembers = self.counts.sum(axis=(1, 2, 3)), self.context.last_class or self.context.last_outcome
        borrows = np.zeros(len(self.cases), dtype=bool)
        for closed in np.flatnonzero(~is_left):
            members = np.flatnonzero(component == closed)
            seen_here = possible[members].any(axis=0)
            lacks_a_cell, is_thin = (everything & ~seen_here).any(), sizes[members].sum() < THIN
            if lacks_a_cell and (remembers or is_thin):
                borrows[members[sizes[members].argmax()]] = True
        return borrows

    def _successions(self, possible: Array) -> Iterator[tuple[int, int]]:
        """Each case with each that can follow it, if only the monitor moves."""
        variables = len(self.context.variables)
        for number, case in enumerate(self.cases):
            if len(case.key) < variables:
                yield number, number
                continue
            endings = {self._last_columns(*cell) for cell in np.argwhere(possible[number]).tolist()}
            yield from ((number, self.case_of(case.key[:variables] + ending)) for ending in endings)


def context_table(program: Program, roles: Roles, tally: ContextCounts, shape: tuple[int, ...]) -> ContextTable:
    """Raises InputError where the tally's contexts do not fit the model."""
    context = tally.context
    start = first_class(program, roles) if context.width and not context.run_length else 0
    return ContextTable(tally, shape, variable_ranges(program, roles, context), start)
