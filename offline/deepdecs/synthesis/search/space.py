"""All the controllers that a search may try."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numba
import numpy as np

from deepdecs.model.language.domains import find_domains
from deepdecs.model.language.expressions import affine_form, fold
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import Domain
from deepdecs.synthesis.search.axes import Axis, Scalar, Simplex
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

_MAX_OPTIONS = 2_000_000


@dataclass(frozen=True)
class Space:
    """Controllers are columns. A parameter that is on no axis keeps its default."""

    defaults: tuple[float, ...]
    axes: tuple[Axis, ...]
    highs: tuple[tuple[int, float], ...] = ()  # upper limits that a simplex does not keep by itself
    gridded: bool = False

    @property
    def size(self) -> float:
        counts = [axis.count for axis in self.axes]
        return math.inf if math.inf in counts else math.prod(counts)

    @property
    def enumerable(self) -> bool:
        return self.size < 2**62 and all(axis.count <= _MAX_OPTIONS for axis in self.axes)

    @property
    def genes(self) -> int:
        return sum(axis.genes for axis in self.axes)

    def on_grid(self, share: float) -> "Space":
        """With each continuous axis cut into steps of this share of its range."""
        axes = tuple(
            axis
            if axis.step
            else dataclasses.replace(axis, step=share * (axis.high - axis.low if isinstance(axis, Scalar) else 1))
            for axis in self.axes
        )
        return dataclasses.replace(self, axes=axes)

    @functools.cached_property
    def _tables(self) -> list[tuple[int, Array]]:
        """For each parameter: for how many consecutive controllers a value stays, and its values in turn."""
        tables, stride = [(2**62, np.array([default], dtype=float)) for default in self.defaults], 1
        for axis in reversed(self.axes):
            options = axis.options()
            for row, values in zip(axis.rows, options.T, strict=True):
                tables[row] = (stride, np.array(values, dtype=float))
            stride *= len(options)
        return tables

    def enumerated(self, start: int, stop: int) -> Array:
        columns = np.empty((len(self.defaults), stop - start))
        for row, (stride, values) in zip(columns, self._tables, strict=True):
            _fill(row, start, stride, values)
        return columns

    def decode(self, genes: Array) -> Array:
        """From points (n, genes) of the unit cube."""
        columns = np.repeat(np.array(self.defaults, dtype=float)[:, None], len(genes), axis=1)
        first = 0
        for axis in self.axes:
            columns[list(axis.rows)] = axis.decode(genes[:, first : first + axis.genes]).T
            first += axis.genes
        return columns

    def encode(self, columns: Array) -> Array:
        return np.hstack([axis.encode(columns[list(axis.rows)].T) for axis in self.axes])

    def neighbours(self, columns: Array, reach: float) -> Iterator[Array]:
        """Batches of controllers that differ from `columns` on one axis."""
        for axis in self.axes:
            rows = list(axis.rows)
            for values in axis.neighbours(columns[rows].T, reach):
                moved = columns.copy()
                moved[rows] = values.T
                yield moved[:, (moved[rows] != columns[rows]).any(axis=0)]

    def within_limits(self, columns: Array) -> Array:
        inside = np.ones(columns.shape[1], dtype=bool)
        for row, high in self.highs:
            inside &= columns[row] <= high
        return inside


@numba.njit(cache=True, nogil=True)
def _fill(row: Array, start: int, stride: int, values: Array) -> None:
    option, left = start // stride % len(values), stride - start % stride
    # One period is written in runs of a value, and the rest is copied from it, in doubling blocks.
    done, period = 0, min(len(row), min(stride, len(row)) * len(values))
    while done < period:
        row[done : min(done + left, period)] = values[option]
        done, option, left = min(done + left, period), (option + 1) % len(values), stride
    while done < len(row):
        source, target = row[:done], row[done : 2 * done]
        for index in range(len(target)):
            target[index] = source[index]
        done += len(target)


def build_space(program: Program, used: Collection[str], distributions: Sequence[tuple], grid: float | None) -> Space:
    kinds, domains = program.parameters, find_domains(program)
    rows = {name: row for row, name in enumerate(kinds)}
    for name in kinds:
        if name in used and name not in domains:
            place = program.source.place(program.source.named("const")[name].start)
            raise InputError(
                f"{place}: {name} has no value or range; give --const {name}=VALUE or --range {name}=LOW..HIGH"
            )
        domains.setdefault(name, Domain(0, 0))
    axes: list[Axis] = []
    free = dict.fromkeys(kinds)
    for members, total, slack in _shared_totals(program, distributions):
        if all(name in free and kinds[name] == "double" and not domains[name].values for name in members):
            members = sorted(members, key=rows.__getitem__)
            lows = tuple(domains[name].low for name in members)
            axes.append(Simplex(tuple(rows[name] for name in members), lows, float(total), slack, grid or 0))
            free = {name: None for name in free if name not in members}
    highs = tuple((row, domains[list(kinds)[row]].high) for axis in axes for row in axis.rows)
    for name in free:
        low, high, listed = domains[name]
        if kinds[name] == "double":
            axes.append(Scalar((rows[name],), low, high, grid or 0, listed))
        elif math.ceil(low) > high:
            raise InputError(f"{program.source.name}: no whole number lies in the range of {name}")
        else:
            axes.append(Scalar((rows[name],), math.ceil(low), math.floor(high), 1, listed))
    defaults = np.zeros(len(kinds))
    for axis in axes:
        defaults[list(axis.rows)] = axis.decode(np.eye(1, axis.genes, axis.genes - 1) * isinstance(axis, Simplex))[0]
    searched = sorted(
        (axis for axis in axes if any(list(kinds)[row] in used for row in axis.rows)), key=lambda a: a.rows
    )
    gridded = any(kinds[name] == "double" and not domains[name].values for name in used)
    return Space(tuple(defaults), tuple(searched), tuple(pair for pair in highs if pair[1] < 1), gridded and bool(grid))


def _shared_totals(program: Program, distributions: Sequence[tuple]) -> Iterator[tuple[list[str], Fraction, bool]]:
    """Parameters whose sum a command fixes (x + y + z) or limits (x, y and 1-x-y)."""
    yield from ((list(members), Fraction(1), False) for members in program.source.distributions)
    for probabilities in distributions:
        remainder = affine_form(fold("-", 1, fold("+", *probabilities)))
        for form in [remainder] if remainder else map(affine_form, probabilities):
            weights = {name: weight for name, weight in (form or {}).items() if name}
            if form and len(set(weights.values())) == 1 and (remainder or len(weights) > 1):
                total = form.get("", Fraction(0)) / -next(iter(weights.values()))
                if total > 0:
                    yield list(weights), total, not remainder
