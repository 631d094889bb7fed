"""All the controllers that a search may try."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from deepdecs.compiled import Kernel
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
    """Controllers are the columns of an array (parameters, n). A parameter that is on no axis keeps its default."""

    defaults: tuple[float, ...]
    axes: tuple[Axis, ...]
    highs: tuple[tuple[int, float], ...] = ()  # upper limits that a simplex does not keep by itself
    gridded: bool = False

    @property
    def size(self) -> float:
        """How many controllers there are: a whole number of any size, or infinity."""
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
        axes = []
        for axis in self.axes:
            width = axis.high - axis.low if isinstance(axis, Scalar) else 1
            axes.append(dataclasses.replace(axis, step=axis.step or share * width))
        return dataclasses.replace(self, axes=tuple(axes))

    @functools.cached_property
    def _tables(self) -> list[tuple[int, Array]]:
        """For each parameter: for how many consecutive controllers a value stays, and its values in turn."""
        tables = [(2**62, np.array([default], dtype=float)) for default in self.defaults]
        stride = 1
        for axis in reversed(self.axes):
            options = axis.options()
            for row, values in zip(axis.rows, options.T, strict=True):
                tables[row] = (stride, np.array(values, dtype=float))
            stride *= len(options)
        return tables

    def enumerated(self, start: int, stop: int) -> Array:
        """The controllers with these numbers, counted like an odometer whose last axis turns fastest."""
        columns = np.empty((len(self.defaults), stop - start))
        for row, (stride, values) in zip(columns, self._tables, strict=True):
            _fill(row, start, stride, values)
        return columns

    def decode(self, genes: Array) -> Array:
        """Controllers (parameters, n) from points (n, genes) of the unit cube."""
        columns = np.repeat(np.array(self.defaults, dtype=float)[:, None], len(genes), axis=1)
        first = 0
        for axis in self.axes:
            columns[list(axis.rows)] = axis.decode(genes[:, first : first + axis.genes]).T
            first += axis.genes
        return columns

    def encode(self, columns: Array) -> Array:
        """The inverse of `decode`."""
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
        """(n,): which controllers keep to `highs`."""
        inside = np.ones(columns.shape[1], dtype=bool)
        for row, high in self.highs:
            inside &= columns[row] <= high
        return inside


@Kernel
def _fill(row: Array, start: int, stride: int, values: Array) -> None:
    """Write one parameter's values, each `stride` times in a row, for the controllers from `start` on."""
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
    """The space of the `used` parameters. `distributions` are the probabilities of the commands that read any."""
    names, domains = list(program.parameters), _domains(program, used)
    simplices = _simplices(program, domains, distributions, grid)
    in_simplex = [row for simplex in simplices for row in simplex.rows]
    alone = sorted(set(range(len(names))) - set(in_simplex))
    axes: list[Axis] = [*simplices, *(_scalar(program, names[row], row, domains[names[row]], grid) for row in alone)]
    defaults = np.zeros(len(names))
    for axis in axes:
        defaults[list(axis.rows)] = axis.default()
    searched = [axis for axis in axes if any(names[row] in used for row in axis.rows)]
    limits = [(row, domains[names[row]].high, simplex.total) for simplex in simplices for row in simplex.rows]
    highs = [(row, high) for row, high, total in limits if high < max(total, 1)]
    any_continuous = any(program.parameters[name] == "double" and not domains[name].values for name in used)
    return Space(
        tuple(defaults),
        tuple(sorted(searched, key=lambda axis: axis.rows)),
        tuple(highs),
        gridded=any_continuous and bool(grid),
    )


def _domains(program: Program, used: Collection[str]) -> dict[str, Domain]:
    """Every parameter's range. One that no value depends on needs none, and is 0."""
    domains = find_domains(program)
    for name in program.parameters:
        if name in used and name not in domains:
            place = program.source.place(program.source.named("const")[name].start)
            raise InputError(
                f"{place}: {name} has no value or range; give --const {name}=VALUE or --range {name}=LOW..HIGH"
            )
        domains.setdefault(name, Domain(0, 0))
    return domains


def _simplices(
    program: Program, domains: Mapping[str, Domain], distributions: Sequence[tuple], grid: float | None
) -> list[Simplex]:
    """A parameter joins the first simplex that names it. Any further sum is left to the check of validity."""
    rows = {name: row for row, name in enumerate(program.parameters)}
    free = {name for name, kind in program.parameters.items() if kind == "double" and not domains[name].values}
    simplices = []
    for members, total, slack in _shared_totals(program, distributions):
        if free.issuperset(members):
            members = sorted(members, key=rows.__getitem__)
            lows = tuple(domains[name].low for name in members)
            simplices.append(Simplex(tuple(rows[name] for name in members), lows, float(total), slack, grid or 0))
            free.difference_update(members)
    return simplices


def _scalar(program: Program, name: str, row: int, domain: Domain, grid: float | None) -> Scalar:
    low, high, listed = domain
    if program.parameters[name] == "double":
        return Scalar((row,), low, high, grid or 0, listed)
    if math.ceil(low) > high:
        raise InputError(f"{program.source.name}: no whole number lies in the range of {name}")
    return Scalar((row,), math.ceil(low), math.floor(high), 1, listed)


def _shared_totals(program: Program, distributions: Sequence[tuple]) -> Iterator[tuple[list[str], Fraction, bool]]:
    """(parameters, total, slack) wherever a command fixes their sum (x, y, z) or limits it (x, y, 1-x-y)."""
    for members in program.source.distributions:
        yield list(members), Fraction(1), False
    for probabilities in distributions:
        # 1 minus the sum must be 0. If it is so by itself, then each probability must still be at least 0.
        remainder = affine_form(fold("-", 1, fold("+", *probabilities)))
        slack = not remainder
        for form in map(affine_form, probabilities) if slack else [remainder]:
            weights = {name: weight for name, weight in (form or {}).items() if name}
            if not form or len(set(weights.values())) != 1 or (slack and len(weights) == 1):
                continue
            # The form is constant + weight × sum, which is 0 where the sum is at its total.
            constant, weight = form.get("", Fraction(0)), next(iter(weights.values()))
            if -constant / weight > 0:
                yield list(weights), -constant / weight, slack
