"""What one command does in one state, with the parameters left symbolic, and what can be wrong with it."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from deepdecs.model.language.domains import discrete_values, find_domains
from deepdecs.model.language.expressions import (
    Expression,
    compile_expression,
    fold,
    is_literal,
    names,
    substitute,
    to_text,
)
from deepdecs.model.language.program import Command, Program
from deepdecs_ros.errors import InputError

SUM_TOLERANCE = Fraction(1, 10**9)
_MAX_ENUMERATED = 4096


class StructureDependsOnParameters(Exception):
    """No single chain serves all the parameters' values, so each controller needs its own."""


class Fault(NamedTuple):
    """A fatal fault is the model's. Any other only shows that these values of the parameters are no controller."""

    condition: Expression
    message: str
    fatal: bool


class Branch(NamedTuple):
    probability: Expression
    changes: tuple[tuple[int, Any], ...]  # (position in the state, new value)


class Firing(NamedTuple):
    command: Command
    guard: Expression
    branches: tuple[Branch, ...]
    probabilities: tuple[Expression, ...]  # as written, one per update
    faults: tuple[Fault, ...]


class Scope:
    """The layout of a state, and what is known of the parameters."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.positions = {name: position for position, name in enumerate(program.variables)}
        self.ranges = [
            (self.literal(one.low, one.place), self.literal(one.high, one.place)) for one in program.variables.values()
        ]
        self._choices = {
            name: discrete_values(program.parameters[name], d) for name, d in find_domains(program).items()
        }
        self._possible: dict[Expression, list[Any] | None] = {}

    def literal(self, expression: Expression, place: str) -> Any:
        value = self.program.resolve(expression)
        if names(value):
            raise StructureDependsOnParameters
        if not is_literal(value):
            raise InputError(f"{place}: {to_text(expression)} has no value")
        return value

    def compile(self, expression: Expression) -> Any:
        return compile_expression(self.program.resolve(expression), self.positions)

    def possible_values(self, expression: Expression) -> list[Any] | None:
        """All that a symbolic expression can be, if its parameters have few values."""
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


class CompiledCommand:
    def __init__(self, command: Command, scope: Scope) -> None:
        self.command, self._scope = command, scope
        self.guard = scope.compile(command.guard)
        self._updates = [
            (scope.compile(probability), [(scope.positions[name], scope.compile(value)) for name, value in assignments])
            for probability, assignments in command.updates
        ]
        constant = [scope.program.resolve(update.probability) for update in command.updates]
        self._constant_faults = self._distribution_faults(constant) if all(map(is_literal, constant)) else None

    def fire(self, state: tuple, guard: Expression) -> Firing | None:
        """`guard` is the guard's value in the state. None if no values of the parameters enable the command."""
        if guard is not True and (values := self._scope.possible_values(guard)) in ([False], [True]):
            if values == [False]:
                return None
            guard = True
        probabilities = [probability(state) for probability, _ in self._updates]
        known = self._constant_faults
        faults = self._distribution_faults(probabilities) if known is None else list(known)
        branches = []
        for probability, (_, assignments) in zip(probabilities, self._updates, strict=True):
            if probability:
                branches += self._branches(probability, [(at, value(state)) for at, value in assignments], faults)
        return Firing(self.command, guard, tuple(branches), tuple(probabilities), tuple(faults))

    def _distribution_faults(self, probabilities: Sequence[Expression]) -> list[Fault]:
        place, faults = self.command.place, []
        for probability in probabilities:
            outside = fold("!", fold("&", fold(">=", probability, 0), fold("<=", probability, 1 + SUM_TOLERANCE)))
            if outside is not False:
                message = f"{place}: a probability outside 0..1 ({_shown(probability)})"
                faults.append(Fault(outside, message, outside is True))
        total = fold("+", *probabilities)
        wrong = fold("|", fold("<", total, 1 - SUM_TOLERANCE), fold(">", total, 1 + SUM_TOLERANCE))
        if wrong is not False:
            faults.append(Fault(wrong, f"{place}: probabilities sum to {_shown(total)}, not 1", wrong is True))
        return faults

    def _branches(self, probability: Expression, changes: list[tuple[int, Any]], faults: list[Fault]) -> list[Branch]:
        """An assignment of a parameter becomes a branch for each value, with probability 0 unless it is the one."""
        scope = self._scope
        for index, (position, value) in enumerate(changes):
            low, high = scope.ranges[position]
            concrete = is_literal(value)
            if concrete and low <= value <= high:
                continue
            values = [value] if concrete else scope.possible_values(value)
            if values is None or not all(low <= one <= high for one in values):
                outside = fold("&", fold(">", probability, 0), fold("|", fold("<", value, low), fold(">", value, high)))
                name = list(scope.positions)[position]
                message = f"{self.command.place} takes `{name}` to {_shown(value)}, outside {low}..{high}"
                faults.append(Fault(outside, message, concrete))
            if values is None and high - low >= _MAX_ENUMERATED:
                raise StructureDependsOnParameters
            branches = []
            for one in values or ([False, True] if high is True else range(low, high + 1)):
                if low <= one <= high:
                    chosen = fold("*", probability, ("?", ("=", value, one), 1, 0))
                    branches += self._branches(
                        chosen, [*changes[:index], (position, one), *changes[index + 1 :]], faults
                    )
            return branches
        return [Branch(probability, tuple(changes))]


def _shown(value: Expression) -> str:
    return f"{float(value):.12g}" if is_literal(value) else to_text(value)[:200]
