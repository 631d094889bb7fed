"""The model as one Markov chain whose weights depend on the parameters. It is built once for a whole search.

A weight is a polynomial {monomial: coefficient}, where a monomial is a sorted tuple of atom numbers. An atom is an
expression in the parameters that is kept whole, such as `1-x`. So a weight is a sum of products of non-negative
numbers, and is exactly 0 when its edge vanishes.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from deepdecs.model.exploration.commands import ModelFault, division_faults
from deepdecs.model.exploration.explorer import Explorer, Move
from deepdecs.model.language.expressions import NO_VALUE, Expression, can_fail, fold, is_literal, names
from deepdecs.model.language.program import Program, RewardItem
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


def gather(edges: Iterable[tuple[int, Polynomial]]) -> dict[int, Polynomial]:
    """A row in which the edges to one target are added up."""
    parts: dict[int, list[Polynomial]] = {}
    for target, weight in edges:
        parts.setdefault(target, []).append(weight)
    return {target: terms[0] if len(terms) == 1 else total(terms) for target, terms in parts.items()}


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
        """The parameters on which some probability or reward depends."""
        return names(*self.atoms)


def build_chain(program: Program, reward_names: Iterable[str]) -> Chain:
    """Raises StructureDependsOnParameters if a range or the initial state does."""
    return _Builder(program).build(reward_names)


class _Builder:
    """States with the same moves share their polynomials, which are therefore never changed."""

    def __init__(self, program: Program) -> None:
        self._explorer = Explorer(program)
        self._chain = Chain(self._explorer.states, self._explorer.scope.positions)
        self._atoms: dict[Expression, int] = {}
        self._terms: dict[int, tuple[Expression, float, Monomial]] = {}

    def build(self, reward_names: Iterable[str]) -> Chain:
        chain, successors = self._chain, self._explorer.successors
        chain.rows = [{}] * len(chain.states)
        for moves, states in self._explorer.alike([]):
            shares, idle = _shares(moves)
            weights, merged = self._weights(moves, shares, idle), dict[tuple, list[Polynomial]]()
            for state in states:
                targets = [state, *successors[state]] if idle else successors[state]
                chain.rows[state] = row = dict(zip(targets, weights, strict=True))
                if len(row) < len(targets):
                    places = dict(zip(row, itertools.count()))
                    pattern = tuple(map(places.__getitem__, targets))
                    if pattern not in merged:
                        merged[pattern] = list(gather(zip(pattern, weights, strict=True)).values())
                    row.update(zip(places, merged[pattern], strict=True))
            for move in moves:
                for fault in move.faults:
                    chain.faults.setdefault(fault, []).extend(states)
                for firing in move.firings:
                    if firing.faults and not all(map(is_literal, firing.probabilities)):
                        chain.distributions[firing.probabilities] = None
        chain.rewards = {name: self._rewards(self._explorer.program.rewards[name]) for name in reward_names}
        chain.atoms = list(self._atoms)
        return chain

    def _weights(self, moves: list[Move], shares: list[Expression], idle: Expression) -> list[Polynomial]:
        """The weight of the self-loop, if that can happen, and then of each transition in the explorer's order."""
        weights = [self._weight(idle)] if idle else []
        for move, share in zip(moves, shares, strict=True):
            weight = self._weight(share)
            for branches in itertools.product(*(firing.branches for firing in move.firings)):
                factor, atoms = 1.0, ()
                for branch in branches:
                    known = self._terms.get(id(branch.probability))
                    _, coefficient, monomial = known or self._remember(branch.probability)
                    factor, atoms = factor * coefficient, atoms + monomial  # type: ignore[assignment]
                weights.append(scaled(weight, factor, atoms))
        return weights

    def _rewards(self, items: Sequence[RewardItem]) -> list[Polynomial]:
        chain, scope = self._chain, self._explorer.scope
        compiled = [(item, scope.compile(item.earned), can_fail(scope.program.resolve(item.earned))) for item in items]
        rewards: list[Polynomial] = [{}] * len(chain.states)
        for moves, states in self._explorer.alike(item.earned for item in items):
            (shares, idle), state, terms = _shares(moves), chain.states[states[0]], []
            # As in Storm, a state in which nothing is enabled earns nothing.
            by_action: dict[str | None, list[Expression]] = {None: [] if idle == 1 else [fold("?", idle, 0, 1)]}
            for move, share in zip(moves, shares, strict=True):
                by_action.setdefault(move.action, []).append(share)
            for item, earned_in, fallible in compiled:
                chances = by_action.get(item.action, [])
                try:
                    value = earned_in(state) if chances else 0
                except NO_VALUE:
                    raise InputError(scope.no_value(item.place, state, item.earned).message) from None
                for fault in division_faults(item.place, [value]) if fallible else ():
                    chain.faults.setdefault(fault, []).extend(states)
                terms += [self._weight(fold("*", chance, value)) for chance in chances if value]
            reward = total(terms)
            for number in states:
                rewards[number] = reward
        return rewards

    def _remember(self, expression: Expression) -> tuple[Expression, float, Monomial]:
        """Caches by id, as hashing fractions is slow. The expression is kept so that its id is not reused."""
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
