"""A context: what the monitor's next draw may depend on, and how a model tests for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from deepdecs.model.exploration.commands import StructureDependsOnParameters
from deepdecs.model.exploration.explorer import Explorer
from deepdecs.model.language.expressions import Expression, fold, is_literal
from deepdecs.model.language.program import Program
from deepdecs.model.method.roles import Roles
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest

#: The columns of a context as whole numbers: each variable's value, then the last class, then what was last perceived.
#: Classes count from 0, and what was perceived is outcome × K + k̂. A shorter key stands for a coarser context.
Key = tuple[int, ...]


@dataclass(frozen=True)
class Context:
    """With nothing set, every look is drawn alike, as in the paper."""

    variables: tuple[str, ...] = ()
    last_class: bool = False
    last_outcome: bool = False  # the last (k̂, v)
    measured_classes: bool = False  # the counts, and not the model, give the classes' probabilities

    @property
    def width(self) -> int:
        return len(self.variables) + self.last_class + self.last_outcome


class Case(NamedTuple):
    """The contexts that begin with `key` and go on with none of `other_than`. They share one command of the monitor."""

    key: Key
    other_than: tuple[int, ...] = ()


class Draw(NamedTuple):
    """What the monitor draws in one case."""

    case: Case
    chances: Array  # exact p(k, k̂, v) with measured classes, or else p(k̂, v | k), as (outcomes, true, predicted)
    note: str = ""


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
        explorer = Explorer(program)
    except StructureDependsOnParameters:
        raise InputError(f"{program.source.name}: a context needs ranges and a start that no parameter sets") from None
    return roles.class_values.index(explorer.states[0][explorer.scope.positions[roles.class_variable]])


def equals(expression: Expression, value: Expression) -> Expression:
    return expression if value is True else ("!", expression) if value is False else ("=", expression, value)


class CaseTests:
    """`perceived` has the model's test for each (k̂, v), by its number in a key."""

    def __init__(self, program: Program, roles: Roles, context: Context, perceived: Sequence[Expression] = ()) -> None:
        self._program, self._roles, self._context, self._perceived = program, roles, context, perceived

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
        return self._perceived[value]
