"""The value of a formula in the states of a built chain.

As in any PCTL model checker, this goes from the inside out: each operator's values become one more column beside the
variables', and what stands around it is then an ordinary expression. Storm solves the operators. The thresholds are
decided here, so that one within rounding of its value is noticed at any depth.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from deepdecs.model.language.expressions import NO_VALUE, OPERATIONS, Expression, compile_expression, names
from deepdecs.model.language.program import Program
from deepdecs.model.queries.formulas import Filter, Formula, Reward, StateLabel, needs_the_chain
from deepdecs.model.queries.paths import PathSolver
from deepdecs.model.queries.rounding import NeedsExact, Rounded, combined
from deepdecs.model.queries.storm_chain import PRECISION, StormChain, as_fraction
from deepdecs_ros.errors import InputError

_RELATIVE_ERROR = float(100 * PRECISION)  # with room for the rounding of many bounded steps
_LONG_RUN_ERROR = 1e-5  # Storm works these out to 1e-6, which stormpy cannot change


class NoValue(InputError):
    """A part of a formula has no value in this state, which holds the variables that the part reads."""

    def __init__(self, state: dict[str, Any], expression: Expression) -> None:
        super().__init__(state, expression)
        self.state, self.expression = state, expression


class Evaluation:
    """Values are truths, exact numbers or, on a floating-point chain, `Rounded`. Formulas have no parameters left."""

    def __init__(self, program: Program, chain: StormChain) -> None:
        self._program, self.chain = program, chain
        self._paths = PathSolver(chain, self._holds)
        self._variable = functools.cache(chain.values_of)
        self._solved = functools.cache(self._solve)

    def at_the_start(self, formula: Formula) -> Any:
        """With several initial states, a condition must hold in all, and a number must be the same in all."""
        first, *others = self.values(formula, self.chain.initial_states)
        if isinstance(first, bool):
            return first and all(others)
        if any(other is not first and other != first for other in others):
            raise InputError('its value differs among the initial states; ask for filter(max, ..., "init"), or min')
        return first

    def values(self, formula: Formula, states: Sequence[int]) -> list[Any]:
        """In each of these states. Raises NeedsExact, or NoValue."""
        columns: dict[str, list[Any]] = {}
        expression = self._with_columns(formula, states, columns)
        variables = [name for name in self._program.variables if name in names(expression)]
        for name in variables:
            everywhere = self._variable(name)
            columns[name] = [everywhere[state] for state in states]
        function = compile_expression(expression, {name: position for position, name in enumerate(columns)})
        values = []
        for row in zip(*columns.values(), strict=True) if columns else [()] * len(states):
            try:
                value = function(row)
                if isinstance(value, float) and math.isnan(value):  # from infinite rewards
                    raise ValueError
            except NO_VALUE:
                state = {name: value for name, value in zip(columns, row, strict=True) if name in variables}
                raise NoValue(state, expression) from None
            values.append(value)
        return values

    def _holds(self, condition: Formula) -> list[bool]:
        return self.values(condition, range(self.chain.size))

    def _with_columns(self, formula: Formula, states: Sequence[int], columns: dict[str, list[Any]]) -> Expression:
        """The formula with a new name in place of each operator, whose values are added to `columns`."""
        match formula:
            case ("<" | "<=" | ">" | ">=" as relation, ("P", path), 0 | 1 as threshold):
                # The graph decides this, where floating point would have to give up.
                ends = self._paths.never_and_surely(path)
                if ends:
                    never, surely = ends
                    stand_ins = [0 if never[state] else 1 if surely[state] else Fraction(1, 2) for state in states]
                    return (relation, _new_column(columns, stand_ins), threshold)
        if needs_the_chain(formula):
            return _new_column(columns, self._operator_values(formula, states))
        if isinstance(formula, tuple):
            return (formula[0], *(self._with_columns(operand, states, columns) for operand in formula[1:]))
        return formula

    def _operator_values(self, operator: Formula, states: Sequence[int]) -> list[Any]:
        match operator:
            case (StateLabel(name),):
                members = self.chain.labelled(name)
                return [members[state] for state in states]
            case (Filter(kind), value, among):
                return [self._filtered(kind, value, among)] * len(states)
        solved = self._solved(operator)
        numbers = [solved[state] for state in states]
        if any(number is None for number in numbers):
            raise InputError("a bound on a reward is supported only from the initial state")
        if self.chain.exact:
            return list(map(as_fraction, numbers))
        long_run = operator[0] == "S" or (isinstance(operator[0], Reward) and operator[0].kind == "S")
        errors = (_LONG_RUN_ERROR, _LONG_RUN_ERROR) if long_run else (_RELATIVE_ERROR, 0.0)
        return [number if math.isinf(number) else Rounded.within(number, *errors) for number in numbers]

    def _solve(self, operator: Formula) -> list[Any]:
        """Storm's numbers for every state."""
        chain = self.chain
        if operator[0] == "P":
            return self._paths.probabilities(operator[1])
        if operator[0] == "S":
            return chain.answer(f"LRA=? [{chain.label(self._holds(operator[1]))}]")
        reward, *operands = operator
        if reward.kind in ("C<=", "I="):
            over = f"{reward.kind}{int(operands[0])}"
        elif not chain.exact and reward.name is not None and chain.has_negative_reward(reward.name):
            raise NeedsExact  # Storm's sound iteration assumes that no reward is negative
        elif reward.kind in ("F", "F||"):
            over = " || ".join(f"F {chain.label(self._holds(goal))}" for goal in operands)
        else:
            over = {"C": "C", "S": "LRA"}[reward.kind]
        if reward.kind == "C" and chain.has_negative_reward(reward.name):
            raise InputError("`C` with no bound needs rewards that are not negative")
        if reward.name is None:
            return chain.answer(f"R{chain.state_reward([chain.one] * chain.size)}=? [{over}]")
        return chain.answer(f"R{chain.reward(reward.name)}=? [{over}]")

    def _filtered(self, kind: str, value: Formula, among: Formula) -> Any:
        states = [state for state, member in enumerate(self._holds(among)) if member]
        if (not states and kind in ("min", "max", "avg", "first")) or (kind == "state" and len(states) != 1):
            raise InputError(f"the filter `{kind}` has no value, as {len(states)} states meet its condition")
        if kind == "first":  # in the order of the variables' values, as in PRISM
            columns = list(map(self._variable, self._program.variables))
            states = [min(states, key=lambda state: [column[state] for column in columns])]
        values = self.values(value, states)
        match kind:
            case "min" | "max" if not all(isinstance(one, (int, Fraction, float)) for one in values):
                return functools.reduce(lambda a, b: combined(OPERATIONS[kind], (a, b)), values)
            case "min" | "max":
                return OPERATIONS[kind](values)
            case "sum" | "count":
                return sum(values)
            case "avg":
                return sum(values) * Fraction(1, len(values))
            case "forall":
                return all(values)
            case "exists":
                return any(values)
        return values[0]


def _new_column(columns: dict[str, list[Any]], values: list[Any]) -> str:
    name = f"#{len(columns)}"  # no variable can be called this
    columns[name] = values
    return name
