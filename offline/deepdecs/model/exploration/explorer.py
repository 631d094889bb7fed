"""The states that a model can reach under any values of its parameters.

Storm cannot do this for integer parameters, and it does not notice bad probabilities or ranges.
"""

import collections
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from deepdecs.limits import MAX_STATES, MAX_TRANSITIONS
from deepdecs.model.exploration.commands import (
    Branch,
    CompiledCommand,
    Firing,
    ModelFault,
    Scope,
    initial_states,
)
from deepdecs.model.language.expressions import NO_VALUE, Expression, can_fail, fold, names
from deepdecs.model.language.program import GuardedCommand, Program
from deepdecs_ros.errors import InputError

_REMEMBERED = 20_000


class Move(NamedTuple):
    """Commands that fire together. A state's enabled moves are equally likely."""

    action: str
    firings: tuple[Firing, ...]
    successors: list[tuple[tuple[Branch, ...], int]]  # a branch of each firing, and the state that they lead to

    @property
    def guard(self) -> Expression:
        """The values of the parameters under which all the commands are enabled."""
        return fold("&", *(firing.guard for firing in self.firings))

    @property
    def faults(self) -> list[ModelFault]:
        """What can be wrong with the move, each with the values of the parameters under which it is."""
        faults = [fault for firing in self.firings for fault in firing.guard_faults]
        on_firing = [fault for firing in self.firings for fault in firing.faults]
        guard = self.guard if on_firing else True
        return faults + [fault._replace(condition=fold("&", guard, fault.condition)) for fault in on_firing]


class Explorer:
    """Iterating gives each state with its moves, breadth first, while `states` grows. State 0 is the initial one.

    Only with `several_starts` may an init block allow more than one state. Those then come first.
    """

    def __init__(self, program: Program, *, several_starts: bool = False) -> None:
        self.program, self.scope = program, Scope(program)
        self._modules = [self._firings_of(commands) for commands in program.modules.values()]
        #: How many modules must take part in each action.
        self._partners = collections.Counter(
            action for commands in program.modules.values() for action in {command.action for command in commands}
        )
        self._starts = initial_states(self.scope, MAX_STATES if several_starts else 1)
        self.states = list(self._starts)

    def __iter__(self) -> Iterator[tuple[tuple, list[Move]]]:
        self.states = list(self._starts)
        numbers, transitions = {state: number for number, state in enumerate(self.states)}, 0
        for state in self.states:
            moves = []
            for action, firings in self._enabled(state):
                successors = []
                for branches in itertools.product(*(firing.branches for firing in firings)):
                    values = list(state)
                    for branch in branches:
                        for position, value in branch.changes:
                            values[position] = value
                    target = tuple(values)
                    number = numbers.setdefault(target, len(numbers))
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
        """A command with no action fires alone. One with an action needs one from each module that knows the action."""
        offers: dict[str, list[list[Firing]]] = {}
        for module in self._modules:
            for action, firings in module(state).items():
                offers.setdefault(action, []).append(firings)
        for action, offered in offers.items():
            if not action:
                yield from ((action, (firing,)) for firings in offered for firing in firings)
            elif len(offered) == self._partners[action]:
                yield from ((action, together) for together in itertools.product(*offered))

    def _firings_of(self, commands: tuple[GuardedCommand, ...]) -> Callable[[tuple], dict[str, list[Firing]]]:
        """A module reads few of the variables, so its firings are remembered by the values of those."""
        compiled = [CompiledCommand(command, self.scope) for command in commands]
        used = names(*(expression for command in commands for expression in command.expressions))
        read = [position for name, position in self.scope.positions.items() if name in used]
        key_of = operator.itemgetter(*read) if read else len
        known: dict[object, dict[str, list[Firing]]] = {}

        def firings(state: tuple) -> dict[str, list[Firing]]:
            key = key_of(state)
            found = known.get(key)
            if found is None:
                found = {}
                for command in compiled:
                    firing = self._firing(command, state)
                    if firing:
                        found.setdefault(command.command.action, []).append(firing)
                if len(known) < _REMEMBERED:
                    known[key] = found
            return found

        return firings

    def _firing(self, compiled: CompiledCommand, state: tuple) -> Firing | None:
        try:
            guard = compiled.guard(state)
            return compiled.fire(state, guard) if guard else None
        except NO_VALUE:
            # Not raised, since it matters only if the command's partners let it fire here.
            command = compiled.command
            return Firing(command, True, (), (), (self.scope.no_value(command.place, state, *command.expressions),))

    def describe(self, state: tuple) -> str:
        """As in `s=1, done=false`."""
        return ", ".join(
            f"{name}={str(value).lower()}" for name, value in zip(self.scope.positions, state, strict=True)
        )


def first_fault(
    program: Program, rewards: Iterable[str] | None = None, *, several_starts: bool = False
) -> ModelFault | None:
    """What is wrong with a model that has no parameters left, if anything. By default all its rewards are tried."""
    explorer = Explorer(program, several_starts=several_starts)
    scope = explorer.scope
    items = [item for name in (program.rewards if rewards is None else rewards) for item in program.rewards[name]]
    fallible = [(item, scope.compile(item.earned)) for item in items if can_fail(program.resolve(item.earned))]
    for state, moves in explorer:
        for move in moves:
            for fault in move.faults:
                return fault
        for item, earned in fallible:
            try:
                if any(item.action in (None, move.action) for move in moves):
                    earned(state)
            except NO_VALUE:
                return scope.no_value(item.place, state, item.earned)
    return None
