"""What one command does in one state, with the parameters left symbolic, and what can be wrong with it."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from deepdecs.model.language.expressions import (
    NO_VALUE,
    Expression,
    compile_expression,
    enclose,
    exactly,
    fold,
    is_always_one,
    is_literal,
    names,
    parts,
    substitute,
    to_text,
    undefined_when,
)
from deepdecs.model.language.program import NO_VALUE_CAUSE, GuardedCommand, Program, discrete_values, find_domains
from deepdecs_ros.errors import InputError

SUM_TOLERANCE = Fraction(1, 10**9)
_MAX_ENUMERATED = 4096
#: Once a command has fired this often, one proof for all states is cheaper than a condition for each.
_WORTH_A_PROOF = 50
_MAX_VALUE = 2**53  # Storm works out expressions in floating point


class StructureDependsOnParameters(Exception):
    """No single chain serves all the parameters' values, so each controller needs its own."""


class ModelFault(NamedTuple):
    """A fatal fault is the model's. Any other only shows that these values of the parameters are no controller."""

    condition: Expression
    message: str
    fatal: bool


class Branch(NamedTuple):
    """One outcome of a firing."""

    probability: Expression
    changes: tuple[tuple[int, Any], ...]  # (position in the state, new value)
    update: int  # its number in the command


class Firing(NamedTuple):
    """A command in a state. What still depends on parameters is an expression in them."""

    command: GuardedCommand
    guard: Expression
    branches: tuple[Branch, ...]
    probabilities: tuple[Expression, ...]  # as written, one per update
    faults: tuple[ModelFault, ...]
    guard_faults: tuple[ModelFault, ...] = ()  # these strike whether the guard holds or not


class Scope:
    """The layout of a state, and what is known of the parameters."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.positions = {name: position for position, name in enumerate(program.variables)}
        self.ranges = [
            (self.literal(one.low, one.place), self.literal(one.high, one.place)) for one in program.variables.values()
        ]
        self._domains = find_domains(program)
        self._choices = {name: discrete_values(program.parameters[name], one) for name, one in self._domains.items()}
        self._possible: dict[Expression, list[Any] | None] = {}

    def literal(self, expression: Expression, place: str) -> Any:
        """The value of an end of a variable's range, or of its start."""
        value = self.program.resolve(expression)
        if names(value):
            raise StructureDependsOnParameters
        if not is_literal(value):
            raise InputError(f"{place}: {NO_VALUE_CAUSE} in {to_text(expression)}")
        if value != int(value) or abs(value) > _MAX_VALUE:
            raise InputError(f"{place}: {_shown(value)} is not a whole number within ±{_MAX_VALUE:,}")
        return value if isinstance(value, bool) else int(value)

    def no_value(self, place: str, state: tuple, *expressions: Expression) -> ModelFault:
        """The fault of expressions that cannot be worked out in this state."""
        variables = dict(zip(self.positions, state, strict=True))
        return ModelFault(True, self.program.no_value_message(place, variables, *expressions), fatal=True)

    def compile(self, expression: Expression) -> Any:
        """A function of a state."""
        return compile_expression(self.program.resolve(expression), self.positions)

    def is_always_a_distribution(self, probabilities: Sequence[Expression]) -> bool:
        """Whether that can be proven, for every state and for all values of the parameters within their ranges."""
        box = {name: exactly(domain.low, domain.high) for name, domain in self._domains.items()}
        box |= dict(zip(self.positions, self.ranges, strict=True))
        if not (names(*probabilities) <= box.keys() and is_always_one(("+", *probabilities))):
            return False
        try:
            return all(enclose(probability, box)[0] >= 0 for probability in probabilities)
        except InputError:  # a divisor may be 0
            return False

    def possible_values(self, expression: Expression) -> list[Any] | None:
        """Every value of a symbolic expression, if its parameters have few values."""
        if expression not in self._possible:
            used = sorted(names(expression))
            choices: list[Any] = [self._choices.get(name) for name in used]
            values = None
            if all(choices) and math.prod(map(len, choices)) <= _MAX_ENUMERATED:
                found = (
                    substitute(expression, dict(zip(used, row, strict=True))) for row in itertools.product(*choices)
                )
                values = sorted(set(filter(is_literal, found)))
            self._possible[expression] = values
        return self._possible[expression]


def division_faults(place: str, values: Iterable[Expression]) -> list[ModelFault]:
    """The faults of expressions that divide by zero for some or all parameter values."""
    condition = fold("|", *map(undefined_when, values))
    if condition is False:
        return []
    cause = "" if condition is True else f" when {_shown(condition)}"
    return [ModelFault(condition, f"{place}: {NO_VALUE_CAUSE}{cause}", fatal=condition is True)]


class CompiledCommand:
    """A command as functions of a state."""

    def __init__(self, command: GuardedCommand, scope: Scope) -> None:
        self.command, self._scope = command, scope
        self._guard = scope.compile(command.guard)
        self._updates = [
            (scope.compile(probability), [(scope.positions[name], scope.compile(value)) for name, value in assignments])
            for probability, assignments in command.updates
        ]
        self._written = [scope.program.resolve(update.probability) for update in command.updates]
        # Few commands divide by a parameter, and looking for that in every state is slow.
        self._may_divide = any(undefined_when(scope.program.resolve(one)) is not False for one in command.expressions)
        #: The faults of its probabilities, where those are the same in every state.
        self._known_faults = self._distribution_faults(self._written) if all(map(is_literal, self._written)) else None
        self._firings = 0

    def firing(self, state: tuple) -> Firing | None:
        """None if no values of the parameters enable the command."""
        try:
            guard = self._guard(state)
            return self._fire(state, guard) if guard else None
        except NO_VALUE:
            # Not raised, since it matters only if the command's partners let it fire here.
            fault = self._scope.no_value(self.command.place, state, *self.command.expressions)
            return Firing(self.command, True, (), (), (fault,))

    def _fire(self, state: tuple, guard: Expression) -> Firing | None:
        place = self.command.place
        guard_faults = division_faults(place, [guard]) if self._may_divide else []
        if guard is not True and not guard_faults:
            possible = self._scope.possible_values(guard)
            if possible == [False]:
                return None
            if possible == [True]:
                guard = True
        probabilities = [probability(state) for probability, _ in self._updates]
        self._firings += 1
        if self._firings == _WORTH_A_PROOF and self._scope.is_always_a_distribution(self._written):
            self._known_faults = []
        known = self._known_faults
        faults = self._distribution_faults(probabilities) if known is None else list(known)
        branches = []
        for update, (probability, (_, assignments)) in enumerate(zip(probabilities, self._updates, strict=True)):
            if probability:
                changes = [(position, value(state)) for position, value in assignments]
                if self._may_divide:
                    taken = [fold("?", fold("!=", probability, 0), value, 0) for _, value in changes]
                    faults[:0] = division_faults(place, [probability, *taken])
                branches += [Branch(*one, update) for one in self._branches(probability, changes, faults)]
        return Firing(self.command, guard, tuple(branches), tuple(probabilities), tuple(faults), tuple(guard_faults))

    def _distribution_faults(self, probabilities: Sequence[Expression]) -> list[ModelFault]:
        place, faults = self.command.place, []
        for probability in probabilities:
            outside = fold("!", fold("&", fold(">=", probability, 0), fold("<=", probability, 1 + SUM_TOLERANCE)))
            if outside is not False:
                message = f"{place}: a probability outside 0..1 ({_shown(probability)})"
                faults.append(ModelFault(outside, message, outside is True))
        total = fold("+", *probabilities)
        wrong = fold("|", fold("<", total, 1 - SUM_TOLERANCE), fold(">", total, 1 + SUM_TOLERANCE))
        if wrong is not False:
            faults.append(ModelFault(wrong, f"{place}: probabilities sum to {_shown(total)}, not 1", wrong is True))
        return faults

    def _branches(
        self, probability: Expression, changes: list[tuple[int, Any]], faults: list[ModelFault]
    ) -> list[tuple[Expression, tuple]]:
        """An assignment of a parameter becomes a branch for each value, with probability 0 unless it is the one."""
        for index, (position, value) in enumerate(changes):
            low, high = self._scope.ranges[position]
            if is_literal(value) and _fits(value, low, high):
                continue
            branches = []
            for one in self._values_in_range(probability, position, value, faults):
                chosen = fold("*", probability, ("?", ("=", value, one), 1, 0))
                branches += self._branches(chosen, [*changes[:index], (position, one), *changes[index + 1 :]], faults)
            return branches
        return [(probability, tuple(changes))]

    def _values_in_range(
        self, probability: Expression, position: int, value: Expression, faults: list[ModelFault]
    ) -> list:
        """The in-range values that the assignment may give. Any others are added to `faults`."""
        low, high = self._scope.ranges[position]
        possible = [value] if is_literal(value) else self._scope.possible_values(value)
        if possible is None or not all(_fits(one, low, high) for one in possible):
            wrong = fold("|", fold("<", value, low), fold(">", value, high))
            cause = f"outside {low}..{high}"
            if any(one != int(one) for one in possible or ()) or (possible is None and self._may_be_fraction(value)):
                wrong = fold("|", wrong, fold("!=", value, fold("floor", value)))
                cause = f"which must be a whole number in {low}..{high}"
            name = list(self._scope.positions)[position]
            message = f"{self.command.place} takes `{name}` to {_shown(value)}, {cause}"
            faults.append(ModelFault(fold("&", fold(">", probability, 0), wrong), message, fatal=is_literal(value)))
        if possible is not None:
            return [one for one in possible if _fits(one, low, high)]
        if high - low >= _MAX_ENUMERATED:
            raise StructureDependsOnParameters
        return [False, True] if high is True else list(range(low, high + 1))

    @staticmethod
    def _may_be_fraction(value: Expression) -> bool:
        """Storm lets a quotient or a power of integers be assigned to an integer."""
        return any(part[0] in ("/", "pow") for part in parts(value))


def _fits(value: Any, low: int, high: int) -> bool:
    return low <= value <= high and (isinstance(value, int) or value == int(value))


def _shown(value: Expression) -> str:
    return f"{float(value):.12g}" if is_literal(value) and abs(value) < 1e300 else to_text(value)[:200]


_MAX_TRIED = 2_000_000


def initial_states(scope: Scope, most: int) -> list[tuple]:
    """The initial states, from the variables' declarations or from the init block, which may allow `most` states."""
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
