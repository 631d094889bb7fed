"""The states that a model can reach under any values of its parameters.

Storm cannot do this for integer parameters, and it does not notice bad probabilities or ranges.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from deepdecs.limits import MAX_STATES, MAX_TRANSITIONS
from deepdecs.model.exploration.firing import (
    Branch,
    CompiledCommand,
    Fault,
    Firing,
    Scope,
    StructureDependsOnParameters,
)
from deepdecs.model.language.expressions import Expression, fold, names, substitute
from deepdecs.model.language.program import Command, Program
from deepdecs_ros.errors import InputError

_REMEMBERED = 20_000


class Move(NamedTuple):
    """Commands that fire together. A state's enabled moves are equally likely."""

    action: str
    firings: tuple[Firing, ...]
    successors: list[tuple[tuple[Branch, ...], int]]  # a branch of each firing, and the state that they lead to

    @property
    def guard(self) -> Expression:
        return fold("&", *(firing.guard for firing in self.firings))

    @property
    def faults(self) -> list[Fault]:
        return [
            fault._replace(condition=fold("&", self.guard, fault.condition))
            for firing in self.firings
            for fault in firing.faults
        ]


class Explorer:
    """Iterating gives each state with its moves, breadth first, while `states` grows. State 0 is the initial one."""

    def __init__(self, program: Program) -> None:
        self.program, self.scope = program, Scope(program)
        self._modules = [self._firings_of(commands) for commands in program.modules.values()]
        self._partners: dict[str, int] = {}
        for commands in program.modules.values():
            for action in {command.action for command in commands}:
                self._partners[action] = self._partners.get(action, 0) + 1
        self.states = [self._initial_state()]

    def __iter__(self) -> Iterator[tuple[tuple, list[Move]]]:
        self.states = self.states[:1]
        numbers, transitions = {self.states[0]: 0}, 0
        for state in self.states:
            moves = []
            for action, firings in self._enabled(state):
                successors = []
                for branches in itertools.product(*(firing.branches for firing in firings)):
                    values = list(state)
                    for branch in branches:
                        for position, value in branch.changes:
                            values[position] = value
                    number = numbers.setdefault(target := tuple(values), len(numbers))
                    if number == len(self.states):
                        self.states.append(target)
                    successors.append((branches, number))
                    transitions += 1
                    if number >= MAX_STATES or transitions > MAX_TRANSITIONS:
                        limit = f"{MAX_STATES:,} states" if number >= MAX_STATES else f"{MAX_TRANSITIONS:,} transitions"
                        raise InputError(f"{self.program.source.name}: the model is past the limit of {limit}")
                moves.append(Move(action, firings, successors))
            yield state, moves

    def _enabled(self, state: tuple) -> Iterator[tuple[str, tuple[Firing, ...]]]:
        offers: dict[str, list[list[Firing]]] = {}
        for module in self._modules:
            for action, firings in module(state).items():
                offers.setdefault(action, []).append(firings)
        for action, offered in offers.items():
            if not action:
                yield from ((action, (firing,)) for firings in offered for firing in firings)
            elif len(offered) == self._partners[action]:
                yield from ((action, together) for together in itertools.product(*offered))

    def _firings_of(self, commands: tuple[Command, ...]) -> Callable[[tuple], dict[str, list[Firing]]]:
        """A module reads few of the variables, so its firings are remembered by the values of those."""
        compiled = [CompiledCommand(command, self.scope) for command in commands]
        used = names(*(expression for command in commands for expression in command.expressions))
        read = [position for name, position in self.scope.positions.items() if name in used]
        key_of = operator.itemgetter(*read) if read else len
        known: dict[object, dict[str, list[Firing]]] = {}

        def firings(state: tuple) -> dict[str, list[Firing]]:
            found = known.get(key := key_of(state))
            if found is None:
                found = {}
                for one in compiled:
                    try:
                        if (guard := one.guard(state)) and (firing := one.fire(state, guard)):
                            found.setdefault(one.command.action, []).append(firing)
                    except (ArithmeticError, ValueError):
                        # It matters only if the command's partners let it fire here.
                        fault = Fault(
                            True,
                            f"{one.command.place}: a division by zero, or a like error, when {self.describe(state)}",
                            True,
                        )
                        found.setdefault(one.command.action, []).append(Firing(one.command, True, (), (), (fault,)))
                if len(known) < _REMEMBERED:
                    known[key] = found
            return found

        return firings

    def describe(self, state: tuple) -> str:
        return ", ".join(
            f"{name}={str(value).lower()}" for name, value in zip(self.scope.positions, state, strict=True)
        )

    def _initial_state(self) -> tuple:
        program = self.program
        if program.initial_condition is not None:
            condition = program.resolve(program.initial_condition)
            if names(condition) & set(program.parameters):
                raise StructureDependsOnParameters
            found = list(itertools.islice(self._solutions(condition, ()), 2))
            if len(found) != 1:
                raise InputError(f"{program.source.name}: the init block must allow exactly one state")
            return found[0]
        state = tuple(self.scope.literal(variable.initial, variable.place) for variable in program.variables.values())
        for variable, value, (low, high) in zip(program.variables.values(), state, self.scope.ranges, strict=True):
            if not low <= value <= high:
                raise InputError(f"{variable.place}: `{variable.name}` starts at {value}, outside {low}..{high}")
        return state

    def _solutions(self, condition: Expression, values: tuple) -> Iterator[tuple]:
        if condition is False:
            return
        if len(values) == len(self.scope.ranges):
            yield values
            return
        name, (low, high) = list(self.scope.positions)[len(values)], self.scope.ranges[len(values)]
        for value in [False, True] if high is True else range(low, high + 1):
            yield from self._solutions(substitute(condition, {name: value}), (*values, value))


def first_fault(program: Program) -> Fault | None:
    """What is wrong with a model that has no parameters left, if anything."""
    for _, moves in Explorer(program):
        for move in moves:
            for fault in move.faults:
                return fault
    return None
