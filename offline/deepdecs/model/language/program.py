"""A parsed model as plain data. Formulas have been substituted; constants keep their names."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from deepdecs.model.language.expressions import Expression, substitute
from deepdecs.model.language.source import Source, Statement


class Variable(NamedTuple):
    name: str
    module: str  # empty for a global variable
    boolean: bool
    low: Expression
    high: Expression
    initial: Expression  # None where the model has an init block
    place: str


class Update(NamedTuple):
    probability: Expression
    assignments: tuple[tuple[str, Expression], ...]


@dataclass(frozen=True, eq=False)
class Command:
    module: str
    action: str
    guard: Expression
    updates: tuple[Update, ...]
    statement: Statement
    place: str

    @property
    def expressions(self) -> list[Expression]:
        values = [value for update in self.updates for _, value in update.assignments]
        return [self.guard, *(update.probability for update in self.updates), *values]


class RewardItem(NamedTuple):
    action: str | None  # None for a state reward
    guard: Expression
    value: Expression


@dataclass(frozen=True, eq=False)
class Program:
    source: Source
    constants: dict[str, Expression]
    parameters: dict[str, str]  # undefined constants → "int", "double" or "bool"
    variables: dict[str, Variable]
    modules: dict[str, tuple[Command, ...]]
    rewards: dict[str, tuple[RewardItem, ...]]
    initial_condition: Expression  # None unless the model has an init block

    @property
    def commands(self) -> list[Command]:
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
        return substitute(expression, self.constant_values)
