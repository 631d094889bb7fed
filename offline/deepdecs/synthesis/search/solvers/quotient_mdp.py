"""A parametric chain as a Markov decision process, in which each state chooses the options that it reads.

A controller must take the same option of an axis wherever the axis is read. The MDP lets every state choose for
itself, so its policies include all the controllers and its optimum bounds theirs. This is the quotient MDP of Češka,
Jansen, Junges and Katoen (TACAS 2019). For a continuous parameter it is the parameter lifting of Quatmann, Dehnert,
Jansen, Junges and Katoen (ATVA 2016): a weight that is affine in the parameter is a mixture of its values at the ends.

States (k, k̂, v) that differ only in k read the same parameter, yet would each choose as if k were known. So a step to
several states that are about to read the same axes leads instead to their mixture, the controller's belief. No
controller's values change. Where the class is drawn afresh, the result is an MDP over observations, and is exact.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepdecs.limits import MAX_STATES
from deepdecs.model.exploration.chain import Chain, Monomial, Polynomial, gather, total
from deepdecs.model.language.expressions import Expression, names
from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.evaluation.circuit import Builder
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System, leading_to, lump, path_ends
from deepdecs.synthesis.search.solvers.formulation import Options, Unsuitable, check_time, degree
from deepdecs_ros.arrays import Array

_ONE: Polynomial = {(): 1.0}


@dataclass(frozen=True)
class Joint:
    """A query's value is the sum of its rewards up to its horizon. Every negative target ends a path.

    `system.rewards` has two columns for each query. The first half are its rewards. The second half is positive in the
    states where the query must end: if a path stays among those for ever, the query's value is infinite.
    """

    system: System
    queries: Sequence[Query]

    @property
    def horizons(self) -> list[int | None]:
        """Each counts the step from the system's extra start."""
        return [None if one.form is None or one.form.horizon is None else one.form.horizon + 1 for one in self.queries]


def from_system(system: System, queries: Sequence[Query]) -> Joint:
    """The joint chain of queries that already share one of the evaluator's systems."""
    must_end = tuple(_ONE if _must_end(query) else {} for query in queries)
    rows, rewards = list(system.rows), [(*earned, *must_end) for earned in system.rewards]
    if any(must_end) and any(LOST in row for row in rows):
        # A path that can no longer reach the goal goes on for ever, in a state of its own.
        lost = len(rows)
        rows = [{lost if target == LOST else target: weight for target, weight in row.items()} for row in rows]
        rows.append({lost: _ONE})
        rewards.append((*({} for _ in queries), *must_end))
    return Joint(System(rows, rewards, None, False), queries)


def from_chain(chain: Chain, queries: Sequence[Query], deadline: float) -> Joint:
    """The product of the chain with the set of queries that a path has not yet settled."""
    ends = [_ends(chain, query) for query in queries]
    order: list[tuple[int, tuple[int, ...]]] = [(-1, tuple(range(len(queries))))]  # -1 is the extra start
    numbers: dict[tuple[int, tuple[int, ...]], int] = {}
    # X looks past the initial state, so that state cannot settle it.
    looks_ahead = {number for number, query in enumerate(queries) if query.form and query.form.next_only}
    rows, rewards = [], []
    for state, unsettled in order:
        edges = chain.rows[state] if state >= 0 else {0: _ONE}
        spared = looks_ahead if state < 0 else ()
        row = []
        for target, weight in edges.items():
            left = tuple(query for query in unsettled if query in spared or ends[query][target] is None)
            if left and (target, left) not in numbers:
                numbers[target, left] = len(order)
                order.append((target, left))
            row.append((numbers[target, left] if left else GOAL, weight))
        check_time(deadline)
        if len(order) > MAX_STATES:
            raise Unsuitable
        earned: list[Polynomial] = [{} for _ in range(2 * len(queries))]
        for number in unsettled:
            name = queries[number].reward
            if name is None and number not in spared:
                earned[number] = total(weight for target, weight in edges.items() if ends[number][target] == GOAL)
            elif name is not None and state >= 0:
                earned[number] = chain.rewards[name][state]
            if _must_end(queries[number]):
                earned[len(queries) + number] = _ONE
        rows.append(gather(row))
        rewards.append(tuple(earned))
    return Joint(lump(System(rows, rewards, None, False)), queries)


def _must_end(query: Query) -> bool:
    return query.reward is not None and query.form is not None and query.form.horizon is None


def _ends(chain: Chain, query: Query) -> list[int | None]:
    """For each state GOAL, LOST or None, as for the evaluator. A probability is also lost where it has no hope."""
    assert query.form
    ends = path_ends(chain, query.form)
    if query.reward is not None:
        return ends
    going_on = {state: row for state, row in enumerate(chain.rows) if ends[state] is None}
    promising = leading_to((state for state, end in enumerate(ends) if end == GOAL), going_on)
    return [end if state in promising else LOST for state, end in enumerate(ends)]


Axes = tuple[int, ...]
_SAME_SHARE = 1e-14
_MAX_COMPARISONS = 16
_MAX_ENTRIES = 20_000_000
#: How many steps before a decision a hidden draw is still hidden.
_MAX_STEPS_AHEAD = 6


class Node(NamedTuple):
    """A state with a choice for each combination of the options of its axes."""

    axes: Axes
    targets: Array  # (successors,); -1 ends the path
    chances: Array  # (choices, successors)
    gains: Array  # (choices, columns)


def hide_unobserved(states: list[list[tuple[float, Node]]], deadline: float) -> list[Node]:
    """The nodes that the start reaches, numbered from 0. Each of `states` is a draw among nodes that lead to states."""
    return _Beliefs(_flattened(states)).reached(deadline)


def _flattened(states: list[list[tuple[float, Node]]]) -> list[Node]:
    """Distributes each edge to a state among that state's nodes. Node 0 stays the start."""
    if len(states[0]) > 1:
        raise Unsuitable
    if all(len(parts) == 1 for parts in states):
        return [parts[0][1] for parts in states]
    firsts = np.cumsum([0, *map(len, states)])
    # The last entry of each list is for the target -1.
    numbers = [np.arange(first, first + len(parts)) for first, parts in zip(firsts, states, strict=False)] + [[-1]]
    shares = [np.array([share for share, _ in parts]) for parts in states] + [[1.0]]
    nodes, entries = [], 0
    for node in (node for parts in states for _, node in parts):
        spread = np.repeat(node.chances, [len(numbers[target]) for target in node.targets], axis=1)
        entries += spread.size
        if entries > _MAX_ENTRIES:
            raise Unsuitable
        targets = np.concatenate([numbers[target] for target in node.targets])
        nodes.append(
            node._replace(targets=targets, chances=spread * np.concatenate([shares[one] for one in node.targets]))
        )
    return nodes


class _Beliefs:
    def __init__(self, nodes: list[Node]) -> None:
        self._nodes, self._entries = nodes, 0
        self._lookaheads = _lookaheads(nodes)
        self._known: dict[bytes, list[tuple[Array, int]]] = {}

    def reached(self, deadline: float) -> list[Node]:
        order, numbers, found = [0], {-1: -1, 0: 0}, []
        for number in order:
            check_time(deadline)
            node = self._nodes[number]
            if not node.axes:
                node = self._with_beliefs(node)
            for target in node.targets.tolist():
                if target not in numbers:
                    numbers[target] = len(order)
                    order.append(target)
            found.append(node._replace(targets=np.array([numbers[target] for target in node.targets.tolist()])))
        return found

    def _with_beliefs(self, node: Node) -> Node:
        """A node with one choice, with its successors of the same lookahead merged."""
        alike: dict[object, list[int]] = {}
        for place, target in enumerate(node.targets.tolist()):
            alike.setdefault(self._lookaheads.get(target, target), []).append(place)
        if len(alike) == len(node.targets):
            return node
        targets = [self._belief(node.targets[places], node.chances[0, places]) for places in alike.values()]
        chances = [node.chances[0, places].sum() for places in alike.values()]
        return node._replace(targets=np.array(targets), chances=np.array([chances]))

    def _belief(self, members: Array, chances: Array) -> int:
        """The number of the node that is this mixture."""
        if len(members) == 1:
            return int(members[0])
        order = np.argsort(members)
        members, shares = members[order], chances[order] / chances.sum()
        known = self._known.setdefault(members.tobytes(), [])
        for other, number in known[:_MAX_COMPARISONS]:
            if (np.abs(shares - other) <= _SAME_SHARE * shares).all():
                return number
        known.append((shares, len(self._nodes)))
        self._lookaheads[len(self._nodes)] = self._lookaheads[int(members[0])]
        self._nodes.append(_mixture([self._nodes[member] for member in members], shares))
        self._entries += self._nodes[-1].chances.size
        if self._entries > _MAX_ENTRIES:
            raise Unsuitable
        return len(self._nodes) - 1


def _mixture(nodes: list[Node], shares: Array) -> Node:
    targets, places = np.unique(np.concatenate([node.targets for node in nodes]), return_inverse=True)
    weighted = np.hstack([share * node.chances for node, share in zip(nodes, shares, strict=True)])
    chances = np.array([np.bincount(places, row, minlength=len(targets)) for row in weighted])
    return Node(nodes[0].axes, targets, chances, np.einsum("n,ncq->cq", shares, [node.gains for node in nodes]))


def _lookaheads(nodes: list[Node]) -> dict[int, tuple[int, frozenset[int]]]:
    """For the nodes near a decision: in how many steps it comes at the latest, and the axes it reads.

    Any nodes with one choice may be mixed without changing a value. The lookahead says where that helps. A mixture's
    own successors are nearer to the decision or else have no lookahead, so there are finitely many.
    """
    lookaheads = {number: (0, frozenset(node.axes)) for number, node in enumerate(nodes) if node.axes}
    waiting = {number: node.targets.tolist() for number, node in enumerate(nodes) if not node.axes}
    # Nodes that lead to no decision at all, such as the rest of a leg, do not hold up their predecessors.
    leads_on = leading_to(lookaheads, waiting)
    waiting = {number: [one for one in waiting[number] if one in leads_on] for number in waiting if number in leads_on}
    for steps in range(1, _MAX_STEPS_AHEAD + 1):
        ready = [number for number, targets in waiting.items() if all(target in lookaheads for target in targets)]
        for number in ready:
            lookaheads[number] = (steps, frozenset().union(*(lookaheads[target][1] for target in waiting.pop(number))))
    return lookaheads


_MAX_COMBINATIONS = 4096
_SUM_TOLERANCE = 1e-13
_END = -1


@dataclass(frozen=True)
class QuotientMdp:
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
    memo: dict[str, bool] = dataclasses.field(default_factory=dict)  # shared with the MDPs of its families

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

    def mixed(self, mixtures: sparse.csr_array) -> "QuotientMdp":
        """Replaces each choice by a mixture (choices, choices) of its state's choices."""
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


def build_quotient_mdp(
    joint: Joint, atoms: Sequence[Expression], parameters: Sequence[str], options: Options, deadline: float
) -> QuotientMdp:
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
    return QuotientMdp(options, reads, starts, steps, ends, gains, columns[:, count:] > 0, joint.horizons)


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
