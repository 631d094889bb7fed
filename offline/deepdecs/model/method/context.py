"""A context: what the monitor's next draw may depend on, and how a model tests for it."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from deepdecs.model.exploration.commands import Scope, StructureDependsOnParameters, initial_states
from deepdecs.model.exploration.explorer import Explorer
from deepdecs.model.language.expressions import Expression, fold, is_literal, names
from deepdecs.model.language.program import GuardedCommand, Program
from deepdecs.model.method.roles import Roles
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest

#: The columns of a context as whole numbers: each variable's value, then the last class, then what was last perceived.
#: Classes count from 0, and what was perceived is outcome × K + k̂. A shorter key stands for a coarser context.
Key = tuple[int, ...]
#: In a key, the last class or outcome of a look that follows no other.
START = -1
#: A model that can look at one object more often than this counts as unbounded.
MAX_LOOKS = 25


@dataclass(frozen=True)
class Context:
    """What a look depends on. By default, looks are identically distributed, as in the paper."""

    variables: tuple[str, ...] = ()
    last_class: bool = False
    last_outcome: bool = False  # the last (k̂, v)
    measured_classes: bool = False  # the counts, and not the model, give the classes' probabilities
    #: If positive, a repeated look at one object depends on the last (k̂, v), and on the run of equal k̂ that ends there,
    #: up to this length. The key ends with a code for the run: 2n - 1 if all n looks so far agreed, 2n if the last n
    #: did, and `top_run` if at least `run_length` did. The first look at an object has the key (..., START, 0).
    run_length: int = 0

    @property
    def width(self) -> int:
        return len(self.variables) + self.last_class + self.last_outcome + bool(self.run_length)

    @property
    def top_run(self) -> int:
        return 2 * self.run_length - 1


class Case(NamedTuple):
    """The contexts that begin with `key` and go on with none of `other_than`. They share one command of the monitor."""

    key: Key
    other_than: tuple[int, ...] = ()


class Draw(NamedTuple):
    """What the monitor draws in one case."""

    case: Case
    chances: Array  # exact p(k, k̂, v) with measured classes, or else p(k̂, v | k), as (outcomes, true, predicted)
    note: str = ""
    first: Array | None = None  # in place of `chances` for the first look at an object, where looks are repeated


def variable_ranges(program: Program, roles: Roles, context: Context) -> list[range]:
    """The values of each of the context's variables, with false and true as 0 and 1."""
    ranges = []
    for name in context.variables:
        if name not in program.variables:
            raise InputError(
                f"data.context: {program.source.name} has no variable '{name}'{suggest(name, program.variables)}"
            )
        if name == roles.class_variable:
            raise InputError(f"data.context: {name} is the class; write `last: class` to depend on the last one")
        variable = program.variables[name]
        low, high = program.resolve(variable.low), program.resolve(variable.high)
        if not (is_literal(low) and is_literal(high)):
            raise InputError(f"{variable.place}: {name} is a context, so it needs a fixed range")
        ranges.append(range(int(low), int(high) + 1))
    return ranges


def first_class(program: Program, roles: Roles) -> int:
    """The class that the model starts with, counted from 0."""
    try:
        (start,) = initial_states(scope := Scope(program), 1)
    except StructureDependsOnParameters:
        raise InputError(f"{program.source.name}: a context needs ranges and a start that no parameter sets") from None
    return roles.class_values.index(start[scope.positions[roles.class_variable]])


def redraws_class(program: Program, command: GuardedCommand, k: str) -> bool:
    """Whether a command of the monitor brings a new object: it draws the class at random, without reading it."""
    drawn = [program.resolve(dict(update.assignments).get(k, k)) for update in command.updates]
    conditions = map(program.resolve, [command.guard, *(update.probability for update in command.updates)])
    return len(set(drawn)) > 1 and k not in names(*drawn, *conditions)


def most_looks(program: Program, roles: Roles) -> int:
    """How often the model can look at one object, which lasts until its class changes or is redrawn."""
    keeping = {one for one in program.modules[roles.monitor] if not redraws_class(program, one, roles.class_variable)}
    if not keeping:
        return 1
    try:
        explorer = Explorer(program)
    except StructureDependsOnParameters:
        return MAX_LOOKS
    at, states = explorer.scope.positions[roles.class_variable], explorer.states
    looks, pending = {0: 0}, collections.deque([0])
    while pending:
        source = pending.popleft()
        for move, targets in explorer.moves(source):
            look = next((one.command for one in move.firings if one.command.module == roles.monitor), None)
            for target in targets:
                is_repeated = look in keeping and states[source][at] == states[target][at]
                count = looks[source] + 1 if is_repeated else 1 if look else looks[source]
                if count == MAX_LOOKS:
                    return count
                if count > looks.get(target, -1):
                    looks[target] = count
                    pending.append(target)
    return max(looks.values())


def equals(expression: Expression, value: Expression) -> Expression:
    return expression if value is True else ("!", expression) if value is False else ("=", expression, value)


class CaseTests:
    """`perceived` has the model's test for each (k̂, v), by its number in a key. `run` is the variable of the run."""

    def __init__(
        self, program: Program, roles: Roles, context: Context, perceived: Sequence[Expression] = (), run: str = ""
    ) -> None:
        self._program, self._roles, self._context, self._perceived = program, roles, context, perceived
        self._run = run

    def guard(self, case: Case) -> Expression:
        tests = [self._test(column, value) for column, value in enumerate(case.key)]
        if case.other_than:
            tests.append(("!", fold("|", *(self._test(len(case.key), value) for value in case.other_than))))
        return fold("&", *tests)

    def _test(self, column: int, value: Any) -> Expression:
        variables = self._context.variables
        if column < len(variables):
            name = variables[column]
            return equals(name, bool(value) if self._program.variables[name].boolean else value)
        if column == len(variables) and self._context.last_class:
            return equals(self._roles.class_variable, self._roles.class_values[value])
        if not self._context.run_length:
            return self._perceived[value]
        if column > len(variables):
            return (">=" if value == self._context.top_run else "=", self._run, value)
        return ("=", self._run, 0) if value == START else fold("&", (">", self._run, 0), self._perceived[value])
