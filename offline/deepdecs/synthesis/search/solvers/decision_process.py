"""A parametric system as a Markov decision process, in which each state chooses the options that it reads.

A controller must take the same option of an axis wherever the axis is read. The process lets every state choose for
itself, so its policies include all the controllers and its optimum bounds theirs. This is the quotient MDP of Češka,
Jansen, Junges and Katoen (TACAS 2019). For a continuous parameter it is the parameter lifting of Quatmann, Dehnert,
Jansen, Junges and Katoen (ATVA 2016): a weight that is affine in the parameter is a mixture of its values at the ends.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from deepdecs.model.exploration.polynomials import Monomial, Polynomial
from deepdecs.model.language.expressions import Expression, names
from deepdecs.synthesis.evaluation.circuit import Builder
from deepdecs.synthesis.search.solvers.axis_options import Options, Unsuitable, check_time, degree
from deepdecs.synthesis.search.solvers.beliefs import Axes, Node, hide_unobserved
from deepdecs.synthesis.search.solvers.joint import Joint
from deepdecs_ros.arrays import Array

_MAX_COMBINATIONS = 4096
_MAX_ENTRIES = 20_000_000
_SUM_TOLERANCE = 1e-13
_END = -1


@dataclass(frozen=True)
class Process:
    """State 0 is the start. The choices of state s are the rows `starts[s]` to `starts[s + 1]`.

    A state has a choice for each of `options.combinations(reads[s])`, and so just one if it reads no axis.
    """

    options: Options
    reads: list[Axes]
    starts: Array  # (states + 1,)
    steps: sparse.csr_array  # (choices, states), the probability of each successor
    ends: Array  # (choices,), the probability that the path ends
    gains: Array  # (choices, queries)
    must_end: Array  # (choices, queries): the query is infinite if a path takes such choices for ever
    horizons: list[int | None]

    @property
    def size(self) -> int:
        return len(self.reads)

    @functools.cached_property
    def owners(self) -> Array:
        """(choices,): the state of each choice."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    @functools.cached_property
    def entering(self) -> sparse.csr_array:
        """(states, choices): `steps`, transposed."""
        return self.steps.T.tocsr()

    @functools.cached_property
    def deciding(self) -> Array:
        """(states,): which read an axis."""
        return np.array([bool(axes) for axes in self.reads])

    @functools.cached_property
    def takes(self) -> sparse.csr_array:
        """(choices, options): 1 where a choice takes an option."""
        taken = {axes: self.options.combinations(axes).ravel() for axes in set(self.reads)}
        columns = np.concatenate([taken[axes] for axes in self.reads])
        widths = np.array([len(axes) for axes in self.reads])[self.owners]
        starts = np.concatenate([[0], np.cumsum(widths)])
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(widths), len(self.options)))

    @functools.cached_property
    def taken_by(self) -> sparse.csr_array:
        """(options, choices): `takes`, transposed."""
        return self.takes.T.tocsr()

    @functools.cached_property
    def firsts_by_axes(self) -> dict[Axes, Array]:
        """The first choice of each state, by the axes that the state reads."""
        states: dict[Axes, list[int]] = {}
        for state, axes in enumerate(self.reads):
            states.setdefault(axes, []).append(state)
        return {axes: self.starts[own] for axes, own in states.items()}

    def mixed(self, mixtures: sparse.csr_array) -> "Process":
        """With each choice replaced by a mixture (choices, choices) of its own state's."""
        mixed = dataclasses.replace(
            self,
            steps=mixtures @ self.steps,
            ends=mixtures @ self.ends,
            gains=mixtures @ self.gains,
            must_end=mixtures @ self.must_end > 0,
        )
        vars(mixed).update(owners=self.owners, taken_by=self.taken_by)  # the layout is the same
        return mixed

    @property
    def observable(self) -> bool:
        """Whether states and axes go one to one, so that each policy which ignores time is a controller."""
        read = [axis for axes in self.reads for axis in axes]
        return len(read) == len(set(read)) == self.deciding.sum()

    def chances(self, shares: Array) -> Array:
        """(choices,): how likely a controller with these shares (options,) is to make each choice in its state."""
        chances, deciding = np.ones(len(self.owners)), self.deciding[self.owners]
        if deciding.any():
            chances[deciding] = np.multiply.reduceat(shares[self.takes.indices], self.takes.indptr[:-1][deciding])
        return chances


def build_process(
    joint: Joint, atoms: Sequence[Expression], parameters: Sequence[str], options: Options, deadline: float
) -> Process:
    """Raises Unsuitable unless every choice is a distribution, and every weight is affine in each mixable axis."""
    table = _Tabulator(atoms, parameters, options)
    parts = []
    for row, earned in zip(joint.system.rows, joint.system.rewards, strict=True):
        check_time(deadline)
        parts.append(table.parts(row, earned))
    nodes = hide_unobserved(parts, deadline)
    count = len(joint.queries)
    starts = np.cumsum([0, *(len(node.gains) for node in nodes)])
    widths = np.repeat([len(node.targets) for node in nodes], np.diff(starts))
    sources = np.repeat(np.arange(starts[-1]), widths)
    targets = np.concatenate([np.tile(node.targets, len(node.gains)) for node in nodes])
    chances = np.concatenate([node.chances.ravel() for node in nodes])
    onward = (targets >= 0) & (chances > 0)
    steps = sparse.csr_array((chances[onward], (sources[onward], targets[onward])), shape=(starts[-1], len(nodes)))
    ends = np.bincount(sources, np.where(targets < 0, chances, 0), minlength=starts[-1])
    columns = np.vstack([node.gains for node in nodes])
    gains = columns[:, :count].copy()
    for number, query in enumerate(joint.queries):
        if query.complement:
            gains[:, number] *= -1
            gains[: starts[1], number] += 1
    reads = [node.axes for node in nodes]
    return Process(options, reads, starts, steps, ends, gains, columns[:, count:] > 0, joint.horizons)


class _Tabulator:
    """Turns a state's polynomials into numbers, one row for each combination of the options that they read."""

    def __init__(self, atoms: Sequence[Expression], parameters: Sequence[str], options: Options) -> None:
        self._atoms, self._options, self._entries = atoms, options, 0
        self._names = [{parameters[row] for row in axis.rows} for axis in options.space.axes]
        axis_of = {name: axis for axis, own in enumerate(self._names) for name in own}
        self._atom_axes = [frozenset(axis_of[name] for name in names(atom) if name in axis_of) for atom in atoms]
        builder = Builder(parameters)
        circuit = builder.finish(builder.expression(atom) for atom in atoms)
        self._atom_values = functools.lru_cache(maxsize=1024)(lambda axes: circuit(options.columns_taking(axes)))
        self._axes_of = functools.cache(self._affine_axes)
        self._values_of = functools.cache(lambda monomial, axes: self._atom_values(axes)[list(monomial)].prod(axis=0))

    def parts(self, row: dict[int, Polynomial], earned: tuple[Polynomial, ...]) -> list[tuple[float, Node]]:
        """The state as a draw among nodes, each with its probability.

        Lumping has merged the states that follow one class into a sum with a term for each observation. Taking that
        sum apart again keeps the choices few: their numbers add up, and do not multiply.
        """
        targets = sorted({max(target, _END) for target in row})
        places = {target: place for place, target in enumerate(targets)}
        columns = [(places[max(target, _END)], weight) for target, weight in row.items()]
        columns += enumerate(earned, start=len(targets))
        terms = [(place, monomial, factor) for place, weight in columns for monomial, factor in weight.items()]
        width = len(targets) + len(earned)

        def node(axes: Axes, table: Array) -> Node:
            chances = table[:, : len(targets)]
            if chances.min() < 0 or np.abs(chances.sum(axis=1) - 1).max() > _SUM_TOLERANCE:
                raise Unsuitable
            used = chances.any(axis=0)
            return Node(axes, np.array(targets)[used], chances[:, used], table[:, len(targets) :])

        groups = self._grouped(terms)
        if len(groups) > 1 + (() in groups):
            fixed = self._table((), groups.pop((), []), width)
            tables = {axes: self._table(axes, own, width) for axes, own in groups.items()}
            masses = [table[:, : len(targets)].sum(axis=1) for table in tables.values()]
            if all(mass.min() > 0 and np.ptp(mass) <= _SUM_TOLERANCE * mass.min() / 2 for mass in masses):
                whole = math.fsum(mass[0] for mass in masses)
                return [
                    (mass[0] / whole, node(axes, table * (whole / mass[0]) + fixed))
                    for (axes, table), mass in zip(tables.items(), masses, strict=True)
                ]
        axes = tuple(sorted(set().union(*groups)))
        return [(1.0, node(axes, self._table(axes, terms, width)))]

    def _grouped(self, terms: list[tuple[int, Monomial, float]]) -> dict[Axes, list[tuple[int, Monomial, float]]]:
        """The terms in groups that share no axis."""
        group_of: dict[int, Axes] = {}
        for axes in {self._axes_of(monomial) for _, monomial, _ in terms}:
            merged = tuple(sorted({other for axis in axes for other in group_of.get(axis, (axis,))}))
            group_of |= dict.fromkeys(merged, merged)
        groups: dict[Axes, list[tuple[int, Monomial, float]]] = {}
        for term in terms:
            axes = self._axes_of(term[1])
            groups.setdefault(group_of[axes[0]] if axes else (), []).append(term)
        return groups

    def _table(self, axes: Axes, terms: list[tuple[int, Monomial, float]], width: int) -> Array:
        """(combinations, width): the sum of the terms, each in its place."""
        combinations = math.prod(int(self._options.counts[axis]) for axis in axes)
        if combinations > _MAX_COMBINATIONS:
            raise Unsuitable
        table = np.zeros((combinations, width))
        for place, monomial, factor in terms:
            table[:, place] += factor * self._values_of(monomial, axes) if monomial else factor
        self._entries += combinations * len(terms)
        if self._entries > _MAX_ENTRIES or not np.isfinite(table).all():
            raise Unsuitable
        return table

    def _affine_axes(self, monomial: Monomial) -> Axes:
        """The axes that the monomial reads. Raises Unsuitable unless it is affine in each mixable one."""
        axes = tuple(sorted(frozenset().union(*(self._atom_axes[atom] for atom in monomial))))
        product = ("*", 1, *(self._atoms[atom] for atom in monomial))
        if any(self._options.mixable[axis] and degree(product, self._names[axis]) > 1 for axis in axes):
            raise Unsuitable
        return axes
