"""The turn rules: components move in turn 1, the monitor in turn 2 and the controller in turn 3."""

from collections.abc import Iterator

from deepdecs.model.exploration.explorer import Explorer, Move
from deepdecs.model.exploration.firing import StructureDependsOnParameters
from deepdecs.model.language.program import GuardedCommand, Program
from deepdecs.model.method.roles import Roles

_NEXT_TURNS = {1: (1, 2), 2: (3,), 3: (1,)}


def turn_warnings(program: Program, roles: Roles) -> list[str]:
    """One warning for each way in which the reachable states break a rule, naming its first line and the cure."""
    if roles.turn_variable is None:
        return [f"{program.source.name}: the turn rules cannot be checked, because there is no turn variable t"]
    try:
        explorer = Explorer(program)
        breaches: dict[str, set[GuardedCommand]] = {}
        for state, moves in explorer:
            for move in moves:
                for command, breach in _breaches(explorer, roles, roles.turn_variable, state, move):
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
    explorer: Explorer, roles: Roles, t: str, state: tuple, move: Move
) -> Iterator[tuple[GuardedCommand, str]]:
    at = explorer.scope.positions[t]
    turn, blameless = state[at], True
    for firing in move.firings:
        command = firing.command
        own_turn = {roles.monitor: 2, roles.controller: 3}.get(command.module, 1)
        changes = any(p != at and state[p] != value for branch in firing.branches for p, value in branch.changes)
        # Any move of the monitor is a new perception, even one that leaves the class as it is.
        if turn != own_turn and (changes or command.module == roles.monitor):
            blameless = False
            cure = f"add `{t}={own_turn}` to its guard"
            yield command, f"[{command.action}] of {command.module} can fire outside turn {own_turn}; {cure}"
    allowed = _NEXT_TURNS.get(turn, (1,))
    if blameless and any(explorer.states[successor][at] not in allowed for _, successor in move.successors):
        owner = explorer.program.variables[t].module
        command = next((f.command for f in move.firings if f.command.module == owner), move.firings[0].command)
        cure = f"set `({t}'={allowed[-1]})` on this action"
        yield command, f"[{command.action}] in turn {turn} must lead to turn {' or '.join(map(str, allowed))}; {cure}"
