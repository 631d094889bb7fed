"""The model as one Markov chain whose weights depend on the parameters. It is built once for a whole search.

A weight is a polynomial {monomial: coefficient}, where a monomial is a sorted tuple of atom numbers. An atom is an
expression in the parameters that is kept whole, such as `1-x`. So a weight is a sum of products of non-negative
numbers, and is exactly 0 when its edge vanishes.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from deepdecs.model.exploration.commands import Firing, ModelFault, division_faults
from deepdecs.model.exploration.explorer import Explorer, Move
from deepdecs.model.language.expressions import NO_VALUE, Expression, can_fail, fold, is_literal, names
from deepdecs.model.language.program import Program
from deepdecs_ros.errors import InputError

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, float]


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    """The sum, rounded once, so that it does not depend on the order of the terms."""
    terms: dict[Monomial, list[float]] = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            terms.setdefault(monomial, []).append(coefficient)
    return {monomial: value for monomial, parts in terms.items() if (value := math.fsum(parts))}


def scaled(polynomial: Polynomial, factor: float, atoms: Monomial = ()) -> Polynomial:
    """The polynomial times a number and a monomial."""
    return {tuple(sorted(monomial + atoms)) if atoms else monomial: c * factor for monomial, c in polynomial.items()}


@dataclass
class Chain:
    """State 0 is the initial one. A state is a tuple of the variables' values, at their `positions`."""

    states: list[tuple] = field(default_factory=list)
    positions: dict[str, int] = field(default_factory=dict)
    #: For each state, the probability of each successor.
    rows: list[dict[int, Polynomial]] = field(default_factory=list)
    #: For each state, the reward expected of the step that leaves it.
    rewards: dict[str, list[Polynomial]] = field(default_factory=dict)
    #: The expressions in the parameters that the polynomials are made of.
    atoms: list[Expression] = field(default_factory=list)
    #: Each fault, with the states in which it would strike.
    faults: dict[ModelFault, list[int]] = field(default_factory=dict)
    #: The probabilities of each command that chooses by parameters.
    distributions: dict[tuple[Expression, ...], None] = field(default_factory=dict)

    @property
    def used_parameters(self) -> set[str]:
        """Those on which some probability or reward depends."""
        return names(*self.atoms)


def build_chain(program: Program, reward_names: Iterable[str]) -> Chain:
    """Raises StructureDependsOnParameters if a range or the initial state does."""
    return _Builder(program, reward_names).build()


class _Builder:
    def __init__(self, program: Program, reward_names: Iterable[str]) -> None:
        self._explorer = Explorer(program)
        scope = self._explorer.scope
        self._items = {
            name: [
                (item, scope.compile(item.earned), can_fail(program.resolve(item.earned)))
                for item in program.rewards[name]
            ]
            for name in reward_names
        }
        self._chain = Chain(positions=scope.positions, rewards={name: [] for name in self._items})
        self._atoms: dict[Expression, int] = {}
        self._terms: dict[int, tuple[Expression, float, Monomial]] = {}
        #: By identity, each firing that has faults, with the states in which it fires for all parameters.
        self._faulty: dict[int, tuple[Firing, list[int]]] = {}

    def build(self) -> Chain:
        chain = self._chain
        for number, (_, moves) in enumerate(self._explorer):
            shares, idle = _shares(moves)
            chain.rows.append(self._row(number, moves, shares, idle))
            for name in self._items:
                chain.rewards[name].append(self._reward(name, number, moves, shares, idle))
            for move in moves:
                self._note_faults(number, move)
        for firing, states in self._faulty.values():
            for fault in (*firing.guard_faults, *firing.faults) if states else ():
                chain.faults.setdefault(fault, []).extend(states)
        chain.states, chain.atoms = self._explorer.states, list(self._atoms)
        return chain

    def _note_faults(self, number: int, move: Move) -> None:
        """Many states share a firing, and hashing is slow. So unless a guard adds to its faults, they wait."""
        always = all(firing.guard is True for firing in move.firings)
        for firing in move.firings:
            if not (firing.faults or firing.guard_faults):
                continue
            if id(firing) not in self._faulty:
                self._faulty[id(firing)] = (firing, [])
                if firing.faults and not all(map(is_literal, firing.probabilities)):
                    self._chain.distributions[firing.probabilities] = None
            if always:
                self._faulty[id(firing)][1].append(number)
        for fault in () if always else move.faults:
            self._chain.faults.setdefault(fault, []).append(number)

    def _row(self, number: int, moves: list[Move], shares: list[Expression], idle: Expression) -> dict[int, Polynomial]:
        parts: dict[int, list[Polynomial]] = {number: [self._weight(idle)]} if idle else {}
        for move, share in zip(moves, shares, strict=True):
            weight = self._weight(share)
            for branches, successor in move.successors:
                factor, atoms = 1.0, ()
                for branch in branches:
                    known = self._terms.get(id(branch.probability))
                    _, coefficient, monomial = known or self._remember(branch.probability)
                    factor, atoms = factor * coefficient, atoms + monomial  # type: ignore[assignment]
                parts.setdefault(successor, []).append(scaled(weight, factor, atoms))
        return {successor: terms[0] if len(terms) == 1 else total(terms) for successor, terms in parts.items()}

    def _reward(
        self, name: str, number: int, moves: list[Move], shares: list[Expression], idle: Expression
    ) -> Polynomial:
        state = self._explorer.states[number]
        # As in Storm, a state in which nothing is enabled earns nothing.
        terms, moving = [], [] if idle == 1 else [fold("?", idle, 0, 1)]
        by_action: dict[str | None, list[Expression]] = {None: moving}
        for move, share in zip(moves, shares, strict=True):
            by_action.setdefault(move.action, []).append(share)
        for item, earned_in, fallible in self._items[name]:
            chances = by_action.get(item.action)
            if not chances:
                continue
            try:
                value = earned_in(state)
            except NO_VALUE:
                raise InputError(self._explorer.scope.no_value(item.place, state, item.earned).message) from None
            for fault in division_faults(item.place, [value]) if fallible else ():
                self._chain.faults.setdefault(fault, []).append(number)
            if value:
                terms += [self._weight(fold("*", chance, value)) for chance in chances]
        return total(terms) if terms else {}

    def _remember(self, expression: Expression) -> tuple[Expression, float, Monomial]:
        """By identity, because hashing exact fractions is slow. Holding the expression keeps its identity its own."""
        ((monomial, coefficient),) = self._weight(expression).items()
        self._terms[id(expression)] = (expression, coefficient, monomial)
        return self._terms[id(expression)]

    def _weight(self, expression: Expression) -> Polynomial:
        """A product as one term: its numbers make the coefficient, and each other factor is an atom."""
        coefficient, atoms, pending = 1.0, [], [expression]
        while pending:
            factor = pending.pop()
            if is_literal(factor):
                coefficient *= float(factor)
            elif factor[0] == "*":
                pending += factor[1:]
            else:
                atoms.append(self._atoms.setdefault(factor, len(self._atoms)))
        return {tuple(sorted(atoms)): coefficient}


def _shares(moves: list[Move]) -> tuple[list[Expression], Expression]:
    """The probability of each move, and of staying put because none is enabled."""
    if all(firing.guard is True for move in moves for firing in move.firings):
        return [1 / len(moves) for _ in moves], int(not moves)
    guards = [move.guard for move in moves]
    enabled = fold("+", *(fold("?", guard, 1, 0) for guard in guards))
    return [fold("?", guard, ("/", 1, enabled), 0) for guard in guards], ("?", ("=", enabled, 0), 1, 0)
