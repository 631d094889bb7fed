"""The roles of a perfect-perception model's modules and variables, and the turn rules among them.

Components move in turn 1, the monitor in turn 2 and the controller in turn 3.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from deepdecs.limits import MAX_CLASSES
from deepdecs.model.exploration.commands import StructureDependsOnParameters
from deepdecs.model.exploration.explorer import Explorer, Move
from deepdecs.model.language.expressions import is_literal
from deepdecs.model.language.program import GuardedCommand, Program
from deepdecs_ros.errors import InputError, suggest


@dataclass(frozen=True)
class RoleNames:
    """The names that a study gives. Missing ones default to the paper's names."""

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


_NEXT_TURNS = {1: (1, 2), 2: (3,), 3: (1,)}


def turn_warnings(program: Program, roles: Roles) -> list[str]:
    """One warning for each way in which the reachable states break a rule, naming its first line and the cure."""
    if roles.turn_variable is None:
        return [f"{program.source.name}: the turn rules cannot be checked, because there is no turn variable t"]
    try:
        explorer = Explorer(program)
        breaches: dict[str, set[GuardedCommand]] = {}
        for number, state in enumerate(explorer.states):
            for move, targets in explorer.moves(number):
                own = [explorer.states[target] for target in targets]
                for command, breach in _breaches(explorer, roles, roles.turn_variable, state, move, own):
                    breaches.setdefault(breach, set()).add(command)
    except StructureDependsOnParameters:
        return [f"{program.source.name}: the turn rules cannot be checked, because parameters set a range or a start"]
    warnings = []
    for breach, commands in breaches.items():
        first = min(commands, key=lambda command: command.statement.start)
        others = f" (and {len(commands) - 1} more commands)" if len(commands) > 1 else ""
        warnings.append(f"{first.place}{others} breaks the turn rules: {breach}. The model is computed as written.")
    return warnings


def _breaches(
    explorer: Explorer, roles: Roles, t: str, state: tuple, move: Move, targets: list[tuple]
) -> Iterator[tuple[GuardedCommand, str]]:
    at = explorer.scope.positions[t]
    turn, blameless = state[at], True
    for firing in move.firings:
        command = firing.command
        own_turn = {roles.monitor: 2, roles.controller: 3}.get(command.module, 1)
        assigned = {p for branch in firing.branches for p, _ in branch.changes if p != at} if turn != own_turn else ()
        changes = any(state[p] != target[p] for p in assigned for target in targets)
        # Any move of the monitor is a new perception, even one that leaves the class as it is.
        if turn != own_turn and (changes or command.module == roles.monitor):
            blameless = False
            cure = f"add `{t}={own_turn}` to its guard"
            yield command, f"[{command.action}] of {command.module} can fire outside turn {own_turn}; {cure}"
    allowed = _NEXT_TURNS.get(turn, (1,))
    if blameless and any(target[at] not in allowed for target in targets):
        owner = explorer.program.variables[t].module
        command = next((f.command for f in move.firings if f.command.module == owner), move.firings[0].command)
        cure = f"set `({t}'={allowed[-1]})` on this action"
        yield command, f"[{command.action}] in turn {turn} must lead to turn {' or '.join(map(str, allowed))}; {cure}"
