"""A parsed model as plain data, and its parameters' domains. Formulas are substituted; constants keep their names."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from deepdecs.model.language.expressions import (
    NO_VALUE,
    Expression,
    compile_expression,
    is_literal,
    names,
    parts,
    substitute,
)
from deepdecs.model.language.source import Domain, ModelText, Statement

NO_VALUE_CAUSE = "a division by zero, a modulo by zero or a like error"


class Variable(NamedTuple):
    """A part of the state. A Boolean one ranges from False to True."""

    name: str
    module: str  # empty for a global variable
    boolean: bool
    low: Expression
    high: Expression
    initial: Expression  # None where the model has an init block
    place: str


class Update(NamedTuple):
    """One outcome of a command: `probability : (variable'=value) & ...`."""

    probability: Expression
    assignments: tuple[tuple[str, Expression], ...]


@dataclass(frozen=True, eq=False)
class GuardedCommand:
    """`[action] guard -> updates;`. Its `place` is the user's file and line."""

    module: str
    action: str
    guard: Expression
    updates: tuple[Update, ...]
    statement: Statement
    place: str

    @property
    def expressions(self) -> list[Expression]:
        """The guard, the probabilities and the assigned values."""
        values = [value for update in self.updates for _, value in update.assignments]
        return [self.guard, *(update.probability for update in self.updates), *values]


class RewardItem(NamedTuple):
    """One line of a reward structure: `value` is earned in each state in which `guard` holds, or for each action."""

    action: str | None  # None for a state reward
    guard: Expression
    value: Expression
    place: str = ""

    @property
    def earned(self) -> Expression:
        """The value where the guard holds, and 0 elsewhere."""
        return ("?", self.guard, self.value, 0)


class Definition(NamedTuple):
    """What a formula or a label stands for, and where it says so."""

    expression: Expression
    place: str


@dataclass(frozen=True, eq=False)
class Program:
    """A model, as `parse_program` gives it. Callers share it, so nothing in it may be changed."""

    source: ModelText
    constants: dict[str, Expression]
    parameters: dict[str, str]  # undefined constants → "int", "double" or "bool"
    variables: dict[str, Variable]
    modules: dict[str, tuple[GuardedCommand, ...]]
    rewards: dict[str, tuple[RewardItem, ...]]
    initial_condition: Expression  # None unless the model has an init block
    formulas: dict[str, Definition] = field(default_factory=dict)
    labels: dict[str, Definition] = field(default_factory=dict)
    compares_fractions: bool = False  # somewhere, so that floating point could change the chain

    @property
    def commands(self) -> list[GuardedCommand]:
        """The commands of all modules, in the order of the text."""
        return [command for commands in self.modules.values() for command in commands]

    @functools.cached_property
    def constant_values(self) -> dict[str, Expression]:
        """Each defined constant as a literal, or in terms of parameters alone."""
        values: dict[str, Expression] = {}
        for name, definition in self.constants.items():
            values[name] = substitute(definition, values)
        for _ in values:  # a constant may be used above its declaration
            settled = {name: substitute(value, values) for name, value in values.items()}
            if settled == values:
                break
            values = settled
        return values

    def typed(self, controller: Mapping[str, float]) -> dict[str, float]:
        """Each value as the type that its parameter is declared with."""
        kinds: dict[str, Callable[[float], float]] = {"bool": bool, "int": round, "double": float}
        return {name: kinds[self.parameters[name]](value) for name, value in controller.items()}

    def resolve(self, expression: Expression) -> Expression:
        """Substitutes the defined constants, so that only variables and parameters are left."""
        return substitute(expression, self.constant_values)

    def no_value_message(self, place: str, state: Mapping[str, Expression], *expressions: Expression) -> str:
        """The error for expressions that are undefined in a state. It names the formula or label to blame, if any."""
        message = f"{place}: {NO_VALUE_CAUSE}"
        if state:
            message += " when " + ", ".join(f"{name}={str(value).lower()}" for name, value in state.items())
        within = {part for expression in expressions for part in parts(self.resolve(expression))}
        positions = {name: position for position, name in enumerate(state)}
        for name, definition in (*self.formulas.items(), *self.labels.items()):
            meaning = self.resolve(definition.expression)
            try:
                if meaning in within:
                    compile_expression(meaning, positions)(tuple(state.values()))
            except NO_VALUE:
                return f"{message}, in {name} ({definition.place})"
        return message


def find_domains(program: Program) -> dict[str, Domain]:
    """Each parameter's domain: as given, else 0..1 in a probability, or the range of the variable that the parameter is
    assigned to.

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
