"""The states in which a model may start."""

import itertools
from collections.abc import Iterator

from deepdecs.model.exploration.firing import Scope, StructureDependsOnParameters
from deepdecs.model.language.expressions import Expression, is_literal, names, substitute
from deepdecs.model.language.program import NO_VALUE_CAUSE
from deepdecs_ros.errors import InputError

_MAX_TRIED = 2_000_000


def initial_states(scope: Scope, most: int) -> list[tuple]:
    """From the variables' own starts, or from the init block, which may allow `most` states."""
    program = scope.program
    if program.initial_condition is None:
        return [_declared_start(scope)]
    condition = program.resolve(program.initial_condition)
    if not names(condition).isdisjoint(program.parameters):
        raise StructureDependsOnParameters
    block = next(statement for statement in program.source.statements if statement.kind == "init")
    place = program.source.place(block.start)
    found = list(itertools.islice(_solutions(scope, condition, place), most + 1))
    if not 1 <= len(found) <= most:
        allowed = "exactly one state" if most == 1 else f"from 1 to {most:,} states"
        raise InputError(f"{place}: the init block must allow {allowed}")
    return found


def _declared_start(scope: Scope) -> tuple:
    variables = scope.program.variables.values()
    state = tuple(scope.literal(variable.initial, variable.place) for variable in variables)
    for variable, value, (low, high) in zip(variables, state, scope.ranges, strict=True):
        if not low <= value <= high:
            raise InputError(f"{variable.place}: `{variable.name}` starts at {value}, outside {low}..{high}")
    return state


def _solutions(scope: Scope, whole_condition: Expression, place: str) -> Iterator[tuple]:
    """Gives values to one variable after another, and turns back as soon as the condition is false."""
    variables, tried = list(scope.positions), itertools.count()

    def completions(condition: Expression, values: tuple) -> Iterator[tuple]:
        if next(tried) > _MAX_TRIED:
            raise InputError(f"{place}: the init block is past the limit of {_MAX_TRIED:,} values to try")
        if condition is False:
            return
        if len(values) == len(variables):
            if not is_literal(condition):
                raise InputError(f"{place}: {NO_VALUE_CAUSE}")
            yield values
            return
        name, (low, high) = variables[len(values)], scope.ranges[len(values)]
        for value in [False, True] if high is True else range(low, high + 1):
            yield from completions(substitute(condition, {name: value}), (*values, value))

    return completions(whole_condition, ())
