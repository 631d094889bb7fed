"""Which module and variable plays which part of a perfect-perception model."""

from dataclasses import dataclass
from typing import Any

from deepdecs.limits import MAX_CLASSES
from deepdecs.model.language.expressions import is_literal
from deepdecs.model.language.program import Program
from deepdecs_ros.errors import InputError, suggest


@dataclass(frozen=True)
class RoleNames:
    """What a study says. Anything left out is found by the paper's names."""

    monitor: str | None = None
    controller: str | None = None
    class_variable: str | None = None
    turn_variable: str | None = None


@dataclass(frozen=True)
class Roles:
    """All other modules are managed components."""

    monitor: str
    controller: str
    class_variable: str
    turn_variable: str | None
    class_values: tuple[Any, ...]


def find_roles(program: Program, named: RoleNames) -> Roles:
    model, variables, modules = program.source.name, program.variables, program.modules
    for role, name in vars(named).items():
        known = variables if role.endswith("variable") else modules
        if name and name not in known:
            raise InputError(f"{model}: the {role} '{name}' is not in the model{suggest(name, known)}")

    def owner(variable: str | None) -> str:
        return variables[variable].module if variable in variables else ""

    def members(module: str) -> list[str]:
        return [name for name, variable in variables.items() if variable.module == module]

    def found(name: str | None, role: str, usual: str) -> str:
        if not name:
            raise InputError(
                f"{model}: cannot tell the {role}: call it {usual}, or name it under model.roles in a study"
            )
        return name

    def module_called(name: str) -> str:
        return next((module for module in modules if module.lower() == name.lower()), "")

    monitor = named.monitor or owner(named.class_variable) or module_called("EnvironmentMonitor") or owner("k")
    own = members(found(monitor, "monitor", "EnvironmentMonitor"))
    k = found(named.class_variable or ("k" if "k" in own else own[0] if len(own) == 1 else ""), "class_variable", "k")
    controller = found(named.controller or module_called("Controller") or owner("c"), "controller", "Controller")
    if owner(k) != monitor or controller == monitor:
        raise InputError(f"{variables[k].place}: {k} must belong to the monitor, and the controller be another module")
    turns = members(module_called("Turn")) if module_called("Turn") else []
    turn = named.turn_variable or (turns[0] if len(turns) == 1 else "t" if "t" in variables else None)
    low, high = program.resolve(variables[k].low), program.resolve(variables[k].high)
    if not (is_literal(low) and is_literal(high) and 2 <= high - low + 1 <= MAX_CLASSES):
        raise InputError(f"{variables[k].place}: {k} must have a fixed range of 2 to {MAX_CLASSES} classes")
    return Roles(monitor, controller, k, turn, (False, True) if variables[k].boolean else tuple(range(low, high + 1)))


def class_mix(program: Program, roles: Roles) -> list[float] | None:
    """The classes' probabilities, if every move of the monitor draws the class afresh from the same ones."""
    mixes = set()
    for command in program.modules[roles.monitor]:
        mix = dict.fromkeys(roles.class_values, 0)
        for update in command.updates:
            drawn = program.resolve(dict(update.assignments).get(roles.class_variable, roles.class_variable))
            probability = program.resolve(update.probability)
            if drawn not in mix or not is_literal(probability):
                return None
            mix[drawn] += probability
        mixes.add(tuple(mix.values()))
    return [float(share) for share in mixes.pop()] if len(mixes) == 1 else None
