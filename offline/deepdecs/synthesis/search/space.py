"""The controllers that a search may try, as a product of axes: one parameter, or probabilities with a fixed sum.

An axis gives its values in three forms, each with a row per controller:
- *values* (n, parameters) are what the model reads;
- *genes* (n, genes) lie in the unit cube, where the genetic algorithm works. `decode` makes any genes into legal
  values, and `encode` goes back;
- *options* are all the legal values in a fixed order, for enumeration.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from deepdecs.compiled import Kernel
from deepdecs.model.language.expressions import affine_form, fold
from deepdecs.model.language.program import Program, find_domains
from deepdecs.model.language.source import Domain
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

# Values are short decimals, so that the number in front.csv is the very number that was checked.
_DECIMALS = 9
_SUM_DECIMALS = 12
# A solver's optimum often lies on a threshold, and must not be rounded far from it.
_MIXTURE_DECIMALS = 12
# A range that is a whole number of steps must not gain one more through rounding.
_STEP_ROUNDING = 1e-9
_MAX_TRIED_IN_FULL = 33


@dataclass(frozen=True)
class Scalar:
    """One parameter: continuous if `step` is 0, else in steps from `low` to `high`, or one of the `listed` values."""

    rows: tuple[int, ...]  # the parameter's row in a controller
    low: float
    high: float
    step: float
    listed: tuple[float, ...] = ()
    genes = 1

    @property
    def count(self) -> float:
        """How many values there are. Where the step does not divide the range, the last step is a shorter one."""
        if self.listed:
            return len(self.listed)
        if self.low == self.high:
            return 1
        if not self.step:
            return math.inf
        steps = math.ceil((self.high - self.low) / self.step - _STEP_ROUNDING)
        return steps + 1

    def options(self) -> Array:
        """(count, 1), in rising order."""
        return self._options_at(np.arange(self.count))

    def default(self) -> Array:
        """(1,): the lowest value."""
        return np.asarray(self.decode(np.zeros((1, 1)))[0])

    def decode(self, genes: Array) -> Array:
        """Values (n, 1) from genes (n, 1). Each option has an equal part of the unit interval."""
        if self.count == math.inf:
            return self._rounded(self.low + genes * (self.high - self.low))
        indices = np.floor(genes[:, 0] * self.count)
        return self._options_at(np.minimum(indices, self.count - 1))

    def encode(self, values: Array) -> Array:
        """Genes (n, 1) that `decode` turns into these values (n, 1)."""
        if self.listed:
            indices = np.searchsorted(self.listed, values)
            return (indices + 0.5) / self.count
        width = self.high - self.low
        return (values - self.low) / (width or 1)

    def neighbours(self, values: Array, reach: float) -> list[Array]:
        """Other values (n, 1) to try: every option if there are few, else both ends and `reach` of the range away."""
        if self.count <= _MAX_TRIED_IN_FULL:
            return [np.full_like(values, option) for option in self.options()[:, 0]]
        genes = self.encode(values)
        stride = max(reach, 1 / self.count)
        return [self.decode(np.clip(genes + move, 0, 1)) for move in (-1, -stride, stride, 1)]

    def corners(self) -> Array:
        """(2, 1): the values of which all others are mixtures."""
        return np.array([self.listed or (self.low, self.high)], dtype=float).T[[0, -1]]

    def mixture(self, shares: Array) -> Array:
        """The legal values (n, 1) nearest to these mixtures (n, 2) of the corners."""
        values = shares @ self.corners()
        if self.listed:
            return self._options_at(np.abs(values - self.listed).argmin(axis=1))
        if self.step:
            return self._options_at(np.round((values[:, 0] - self.low) / self.step))
        return self._rounded(values, _MIXTURE_DECIMALS)

    def corner_shares(self, values: Array) -> Array:
        """(2,): the mixture of the corners that gives these values (1,)."""
        (low,), (high,) = self.corners()
        return np.array([high - values[0], values[0] - low]) / (high - low)

    def _options_at(self, indices: Array) -> Array:
        if self.listed:
            values = np.take(self.listed, indices.astype(int))
        else:
            values = self._rounded(self.low + indices * self.step)
        return values[:, None]

    def _rounded(self, values: Array, decimals: int = _DECIMALS) -> Array:
        """Rounds to `decimals` places, or more where the whole range is narrower than 1."""
        width = self.high - self.low
        leading_zeros = max(0, -math.floor(math.log10(width or 1)))
        return np.clip(np.round(values, decimals + leading_zeros), self.low, self.high)


@dataclass(frozen=True)
class Simplex:
    """Parameters that sum to `total` or, with `slack`, to at most that. They are continuous if `step` is 0.

    Each parameter has its low, and a share of the `room` that the lows leave. There is a gene for each share, and with
    `slack` one more for the share that goes to no parameter, as in `x, y, 1-x-y`.
    """

    rows: tuple[int, ...]  # the parameters' rows in a controller
    lows: tuple[float, ...]
    total: float
    slack: bool
    step: float

    @property
    def genes(self) -> int:
        return len(self.rows) + self.slack

    @property
    def room(self) -> float:
        """What is left of the total once each parameter has its low."""
        return max(round(self.total - sum(self.lows), _SUM_DECIMALS), 0.0)

    @property
    def divisions(self) -> int:
        """Into how many equal parts the room is cut."""
        if not self.step:
            return int(10**_DECIMALS)
        return max(1, math.ceil(self.room / self.step - _STEP_ROUNDING))

    @property
    def count(self) -> float:
        """The number of ways to deal the parts out among the genes."""
        if self.genes == 1 or not self.room:
            return 1
        if not self.step:
            return math.inf
        return math.comb(self.divisions + self.genes - 1, self.genes - 1)

    def options(self) -> Array:
        """(count, parameters). Each way to cut the row of parts in `genes - 1` places is one deal."""
        if self.count == 1:
            return self.decode(np.ones((1, self.genes)))
        places = range(self.divisions + 1)
        cuts = np.array(list(itertools.combinations_with_replacement(places, self.genes - 1)))
        parts = np.diff(cuts, axis=1, prepend=0, append=self.divisions)
        return self.decode(parts.astype(float))

    def default(self) -> Array:
        """(parameters,): all the room goes to the last gene."""
        return np.asarray(self.decode(np.eye(1, self.genes, self.genes - 1))[0])

    def decode(self, genes: Array) -> Array:
        """Values (n, parameters) from genes (n, genes), which share out the room in proportion to their sizes."""
        weights = np.where(genes.any(axis=1, keepdims=True), genes, 1.0)
        return self._dealt(weights, self.divisions)

    def corners(self) -> Array:
        """(genes, parameters): the values of which all others are mixtures."""
        return self.decode(np.eye(self.genes))

    def mixture(self, shares: Array) -> Array:
        """Legal values (n, parameters) near these mixtures (n, genes) of the corners."""
        return self._dealt(shares, self.divisions if self.step else 10**_MIXTURE_DECIMALS)

    def corner_shares(self, values: Array) -> Array:
        """(genes,): the mixture of the corners that gives these values (parameters,)."""
        return np.asarray(self.encode(values[None])[0])

    def _dealt(self, weights: Array, divisions: int) -> Array:
        # It is the running sum that is rounded to the grid, which keeps the total exact.
        running = np.cumsum(weights, axis=1)
        running_shares = np.round(running / running[:, -1:] * divisions) / divisions
        running_amounts = np.round(running_shares * self.room, _SUM_DECIMALS)
        amounts = np.diff(running_amounts, axis=1, prepend=0)
        return np.round(amounts[:, : len(self.rows)] + self.lows, _SUM_DECIMALS)

    def encode(self, values: Array) -> Array:
        """Genes (n, genes) that sum to 1, from values (n, parameters)."""
        shares = (values - self.lows) / (self.room or 1)
        if self.slack:
            shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        return np.clip(shares, 0, 1)

    def neighbours(self, values: Array, reach: float) -> list[Array]:
        """Other values (n, parameters) to try: one gene gives another `reach` of the room, or all that it has."""
        genes = self.encode(values)
        stride = max(reach, 1 / self.divisions)
        found = []
        for giver, taker in itertools.permutations(range(self.genes), 2):
            for amount in (stride, 1.0):
                given = np.minimum(genes[:, giver], amount)
                moved = genes.copy()
                moved[:, giver] -= given
                moved[:, taker] += given
                found.append(self.decode(moved))
        return found


Axis = Scalar | Simplex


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
        """The space with each continuous axis cut into steps of this share of its range."""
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
