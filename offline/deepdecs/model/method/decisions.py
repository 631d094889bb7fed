"""The controller's choices in every situation that the augmented model can bring it into."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction

from deepdecs.model.exploration.commands import Firing, StructureDependsOnParameters
from deepdecs.model.exploration.explorer import Explorer
from deepdecs.model.language.expressions import Expression, fold, is_literal, names, substitute
from deepdecs.model.language.program import Program, discrete_values, find_domains
from deepdecs.model.method.augmentation import Augmented
from deepdecs.model.method.roles import Roles
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.errors import InputError

_MAX_TRIALS = 256
_Form = tuple[Expression, Expression, int | None, bool]  # of a query: `stay` until `goal`, within a horizon
Control = tuple[int, ...]
_Option = tuple[Expression, tuple[tuple[Expression, Control], ...]]  # a guard, and what is then chosen


class DecisionTable:
    """Built once; `choices` then gives the table of any controller."""

    def __init__(self, augmented: Augmented, roles: Roles) -> None:
        program = self._program = augmented.program
        self.control_names = [
            name for name, variable in program.variables.items() if variable.module == roles.controller
        ]
        try:
            explorer = Explorer(program)
            points = list(self._decision_points(explorer, roles))
        except StructureDependsOnParameters:
            raise InputError(
                f"{program.source.name}: a bundle needs ranges and a start that no parameter sets"
            ) from None
        if not points:
            raise InputError(f"{program.source.name}: the controller never decides")
        at, read = explorer.scope.positions, self._variables_read(roles)
        perceived = {
            roles.class_variable,
            roles.turn_variable,
            augmented.predicted_variable,
            *augmented.grade_variables,
        }
        self.memory_names = [name for name in self.control_names if name in read]
        observed = [name for name in program.variables if name in read - perceived - set(self.control_names)]
        # The robot need not report a variable that has the same value at every decision.
        self.state_names = [name for name in observed if len({state[at[name]] for state, _ in points}) > 1]
        self.initial_memory = {name: explorer.states[0][at[name]] for name in self.memory_names}
        self._options: dict[Situation, list[_Option]] = {}
        self._situations: dict[tuple, Situation] = {}
        for state, firings in points:
            situation = self._situations[state] = Situation(
                tuple(int(state[at[name]]) for name in self.state_names),
                tuple(state[at[name]] for name in self.memory_names),
                roles.class_values.index(state[at[augmented.predicted_variable]]),
                tuple(int(state[at[name]]) for name in augmented.grade_variables),
            )
            options = [self._option(firing, state, at) for firing in firings]
            if self._options.setdefault(situation, options) != options:
                raise InputError(f"{firings[0].command.place}: whether this fires depends on the true class")

    def _variables_read(self, roles: Roles) -> set[str]:
        """The variables that the controller's commands read, or the guards that they synchronise with."""
        own = self._program.modules[roles.controller]
        actions = {command.action for command in own if command.action}
        guards = [command.guard for command in self._program.commands if command.action in actions]
        read = names(*(expression for command in own for expression in command.expressions), *guards)
        # A control variable that some update leaves alone is carried over, and so is read.
        assigned = [dict(update.assignments) for command in own for update in command.updates]
        return set(read) | {name for name in self.control_names if any(name not in one for one in assigned)}

    @staticmethod
    def _decision_points(explorer: Explorer, roles: Roles) -> list[tuple[tuple, list[Firing]]]:
        """Each reachable state in which the controller moves, with its commands that can fire there."""
        points = []
        for state, kind in zip(explorer.states, explorer.kind_of, strict=True):
            every = (firing for move in explorer.kinds[kind] for firing in move.firings)
            firings = [explorer.firing_in(state, one) for one in every if one.command.module == roles.controller]
            if roles.turn_variable is None or state[explorer.scope.positions[roles.turn_variable]] == 3:
                points += [(state, firings)] if firings else []
                continue
            for firing in firings:
                if any(state[position] != value for branch in firing.branches for position, value in branch.changes):
                    raise InputError(f"{firing.command.place}: the controller acts outside turn 3, as no node would")
        return points

    def _option(self, firing: Firing, state: tuple, at: Mapping[str, int]) -> _Option:
        return firing.guard, tuple(
            (
                branch.probability,
                tuple(dict(branch.changes).get(at[name], state[at[name]]) for name in self.control_names),
            )
            for branch in firing.branches
        )

    def undetermined(self, controlled: Program, forms: Sequence[_Form | None]) -> set[Situation]:
        """The situations whose choice no query depends on, so that a search leaves it arbitrary.

        `controlled` is the model with one controller's parameters filled in, and `forms` are those of its queries.
        A choice that the model fixes, or that it ties to that of a visited situation, is not arbitrary.
        """
        explorer = Explorer(controlled)
        visited: set[int] = set()
        for stay, goal, horizon, _ in {form or (True, False, None, False) for form in forms}:
            goes_on = explorer.scope.compile(fold("&", stay, fold("!", goal)))
            frontier, seen, steps = {0}, {0}, 0
            while frontier and steps != horizon:
                frontier = {state for state in frontier if goes_on(explorer.states[state])}
                visited |= frontier
                frontier = {target for state in frontier for target in explorer.successors[state]} - seen
                seen |= frontier
                steps += 1
        met = {self._situations.get(explorer.states[state]) for state in visited}
        settled = {tuple(options) for situation, options in self._options.items() if situation in met}
        return {
            situation
            for situation, options in self._options.items()
            if tuple(options) not in settled and _parameters_of(options)
        }

    def choosing(
        self, control: Control, situations: Collection[Situation], parameters: Mapping[str, float]
    ) -> dict[str, float]:
        """The parameters, with those that only these situations read set to give `control` there, if any values do."""
        read = {situation: _parameters_of(options) for situation, options in self._options.items()}
        taken = set().union(*(used for situation, used in read.items() if situation not in situations))
        domains, found = find_domains(self._program), dict(parameters)
        for situation in sorted(situations):
            free = sorted((read[situation] - taken) & domains.keys() & found.keys())
            ranges = [
                discrete_values(self._program.parameters[name], domains[name]) or domains[name][:2] for name in free
            ]
            for values in itertools.islice(itertools.product(*ranges), _MAX_TRIALS):
                trial = found | dict(zip(free, values, strict=True))
                if _row(self._options[situation], self._exact(trial)) == {control: 1.0}:
                    found = trial
                    break
        return found

    def choices(self, parameters: Mapping[str, float]) -> dict[Situation, dict[Control, float]]:
        """Situations in which no command is enabled are left out."""
        values = self._exact(parameters)
        rows = {situation: _row(options, values) for situation, options in self._options.items()}
        # A row that is no distribution belongs to a situation that this controller never meets.
        return {situation: row for situation, row in rows.items() if abs(sum(row.values()) - 1) < 1e-7}

    def _exact(self, parameters: Mapping[str, float]) -> dict[str, Expression]:
        typed = self._program.typed(parameters)
        return {name: Fraction(repr(value)) if isinstance(value, float) else value for name, value in typed.items()}


def _parameters_of(options: list[_Option]) -> set[str]:
    return names(*(one for guard, branches in options for one in (guard, *(chance for chance, _ in branches))))


def _row(options: list[_Option], values: Mapping[str, Expression]) -> dict[Control, float]:
    enabled = [branches for guard, branches in options if substitute(guard, values) is True]
    row: dict[Control, float] = {}
    for branches in enabled:
        for expression, control in branches:
            probability = substitute(expression, values)
            if is_literal(probability) and probability > 0:
                row[control] = row.get(control, 0) + float(probability) / len(enabled)
    return row
