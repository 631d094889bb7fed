"""The shorthand that gives a parameter of the controller a copy for each value of some variables, such as (z, k)."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from deepdecs.model.language.expressions import Expression, fold, is_literal, names, substitute
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import GuardedCommand, Program, Update
from deepdecs.model.language.source import ModelText, tokenise
from deepdecs.model.method.augmentation import command_text, replacing
from deepdecs.model.method.context import equals
from deepdecs_ros.errors import InputError, suggest

_MAX_COPIES = 2000


def with_choices(source: ModelText, choices: Mapping[str, Sequence[str]]) -> ModelText:
    """`choices` lists the variables of each parameter. A command that reads it is written out for all their values."""
    if not choices:
        return source
    program = parse_program(source)
    for parameter, variables in choices.items():
        _check(program, parameter, variables)
    ranges = {name: _values(program, name) for variables in choices.values() for name in variables}

    def cases(variables: Sequence[str]) -> Iterator[dict[str, Expression]]:
        if math.prod(len(ranges[name]) for name in variables) > _MAX_COPIES:
            raise InputError(f"model.choices: {', '.join(variables)} give more than {_MAX_COPIES:,} choices")
        return (
            dict(zip(variables, row, strict=True)) for row in itertools.product(*map(ranges.__getitem__, variables))
        )

    def copy(parameter: str, case: Mapping[str, Expression]) -> str:
        return parameter + "".join(f"_{name}{int(case[name])}".replace("-", "m") for name in choices[parameter])

    def written_out(command: GuardedCommand, read: list[str]) -> Iterator[str]:
        for case in cases(list(dict.fromkeys(name for parameter in read for name in choices[parameter]))):
            copies: dict[str, Expression] = {parameter: copy(parameter, case) for parameter in read}
            if substitute(program.resolve(command.guard), case) is not False:
                updates = [
                    Update(substitute(chance, copies), tuple((name, substitute(one, copies)) for name, one in values))
                    for chance, values in command.updates
                ]
                tests = (equals(name, value) for name, value in case.items())
                yield command_text(command.action, fold("&", substitute(command.guard, copies), *tests), updates)

    edits, used = [], set()
    for command in program.commands:
        if read := [parameter for parameter in choices if parameter in names(*command.expressions)]:
            text = "\n".join(written_out(command, read))
            edits.append(replacing(source, command.statement, text))
            used |= {token.text for token in tokenise(text)}
    domains = dict(source.domains)
    for parameter, variables in choices.items():
        copies = [name for case in cases(variables) if (name := copy(parameter, case)) in used]
        declarations = "\n".join(f"const {program.parameters[parameter]} {name};" for name in copies)
        edits.append(replacing(source, source.named("const")[parameter], declarations))
        if parameter in domains:
            domains |= dict.fromkeys(copies, domains.pop(parameter))
    return dataclasses.replace(source.edited(edits), domains=domains)


def _check(program: Program, parameter: str, variables: Sequence[str]) -> None:
    source, place = program.source, f"model.choices.{parameter}"
    if parameter not in program.parameters:
        raise InputError(
            f"{place}: {source.name} has no such undefined constant{suggest(parameter, program.parameters)}"
        )
    for name in variables:
        if name not in program.variables:
            raise InputError(f"{place}: {source.name} has no variable '{name}'{suggest(name, program.variables)}")
    for statement in source.statements:
        if statement.kind != "module" and statement.name != parameter and parameter in statement.words:
            raise InputError(f"{source.place(statement.start)}: {parameter} has copies, so only commands may read it")
    if any(parameter in group for group in source.distributions):
        raise InputError(f"{place}: it is part of a declared distribution; write the probabilities as x and 1-x")


def _values(program: Program, name: str) -> Sequence[Expression]:
    variable = program.variables[name]
    low, high = program.resolve(variable.low), program.resolve(variable.high)
    if not (is_literal(low) and is_literal(high)):
        raise InputError(f"{variable.place}: model.choices lists {name}, so it needs a fixed range")
    return (False, True) if variable.boolean else range(int(low), int(high) + 1)
