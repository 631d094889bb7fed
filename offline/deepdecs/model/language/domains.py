"""The values that each of a model's parameters may take."""

import math

from deepdecs.model.language.expressions import Expression, is_literal, names
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import Domain


def find_domains(program: Program) -> dict[str, Domain]:
    """What the user gave; else 0..1 in a probability, or the range of the variable that the parameter is assigned to.

    A parameter for which none of these holds is left out.
    """
    domains = {name: Domain(0, 1) for name, kind in program.parameters.items() if kind == "bool"}
    for command in program.commands:
        for update in command.updates:
            for name in names(program.resolve(update.probability)):
                if program.parameters.get(name) == "double":
                    domains[name] = Domain(0, 1)
            for target, value in update.assignments:
                for name in _assigned_whole(program.resolve(value)) & program.parameters.keys():
                    variable = program.variables[target]
                    low, high = program.resolve(variable.low), program.resolve(variable.high)
                    if is_literal(low) and is_literal(high):
                        known = domains.get(name, Domain(low, high))
                        domains[name] = Domain(max(known.low, low), min(known.high, high))
    return domains | {name: domain for name, domain in program.source.domains.items() if name in program.parameters}


def discrete_values(kind: str, domain: Domain) -> range | list[int] | list[bool] | None:
    """The values of an integer or Boolean parameter."""
    if kind == "double":
        return None
    if kind == "bool":
        return sorted({bool(domain.low), bool(domain.high)})
    return [int(value) for value in domain.values] or range(math.ceil(domain.low), math.floor(domain.high) + 1)


def _assigned_whole(value: Expression) -> set[str]:
    """The names that the value may simply be: x and y in `c ? x : y`, and none in `x+1`."""
    if isinstance(value, tuple) and value[0] == "?":
        return _assigned_whole(value[2]) | _assigned_whole(value[3])
    return {value} if isinstance(value, str) else set()
