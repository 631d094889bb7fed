"""PCTL model checking: the value of a formula in the states of a built chain.

It works from the inside out. Each operator's values become a column beside the variables', and what stands around it
is then an ordinary expression. Floating-point values are intervals (`Rounded`), and a comparison that they leave open
raises NeedsExact, so rounding never decides a threshold at any depth.

Storm answers `a U b`, `a U<=k b` and unbounded LTL. It gets lower bounds wrong and has no bounded `G`, so those are
composed here. A negation is never computed as 1 minus a value, which would lose a small probability to rounding.
"""

import collections
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

from deepdecs.model.language.expressions import NO_VALUE, OPERATIONS, Expression, compile_expression, names
from deepdecs.model.language.program import Program
from deepdecs.model.queries.formulas import (
    ENDLESS,
    Budget,
    Filter,
    Formula,
    StateLabel,
    is_path,
    needs_the_chain,
    negation,
    without_negation,
)
from deepdecs.model.queries.storm_chain import PRECISION, NeedsExact, States, StormChain, as_fraction
from deepdecs_ros.errors import InputError

_UNDERFLOW = 1e-200  # what the longest paths that `linear` follows in floats can lose
_ONE_OPERATION = 1e-15  # relative; a few units in the last place


class Rounded:
    """A computed `value`, whose true value lies from `low` to `high`. It mixes with exact numbers."""

    __slots__ = ("high", "low", "value")

    def __init__(self, value: float, low: float, high: float) -> None:
        self.value, self.low, self.high = value, low, high

    @classmethod
    def within(cls, value: float, relative: float) -> "Rounded":
        """A value with this much error."""
        error = abs(value) * relative + _UNDERFLOW
        return cls(value, value - error, value + error)

    def __float__(self) -> float:
        return self.value

    def __add__(self, other: Any) -> Any:
        return combined(operator.add, (self, other))

    def __sub__(self, other: Any) -> Any:
        return combined(operator.sub, (self, other))

    def __rsub__(self, other: Any) -> Any:
        return combined(operator.sub, (other, self))

    def __mul__(self, other: Any) -> Any:
        return combined(operator.mul, (self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return combined(operator.truediv, (self, _off_zero(other)))

    def __rtruediv__(self, other: Any) -> Any:
        return combined(operator.truediv, (other, _off_zero(self)))

    def __pow__(self, other: Any) -> Any:
        return combined(math.pow, (_off_zero(self), other))

    def __rpow__(self, other: Any) -> Any:
        if other <= 0:  # the result then depends on whether the exponent is whole
            raise NeedsExact
        return combined(math.pow, (other, self))

    def __floor__(self) -> int:
        if math.floor(self.low) != math.floor(self.high):
            raise NeedsExact
        return math.floor(self.value)

    def __ceil__(self) -> int:
        return -math.floor(0 - self)

    def __lt__(self, other: Any) -> bool:
        low, high = (other.low, other.high) if isinstance(other, Rounded) else (other, other)
        if self.low <= high and low <= self.high:
            raise NeedsExact
        return self.high < low

    def __gt__(self, other: Any) -> bool:
        return not self < other

    def __eq__(self, other: Any) -> bool:
        return not (self < other or self > other)

    # Equality is never known, so the strict and the weak comparison agree.
    __le__, __ge__ = __lt__, __gt__


def combined(operation: Callable[[float, float], float], operands: Iterable[Any]) -> Any:
    """The result of an operation that is monotone in each operand, so that its extremes lie at the corners."""
    left, right = (
        operand if isinstance(operand, Rounded) else Rounded(float(operand), float(operand), float(operand))
        for operand in operands
    )
    value = operation(left.value, right.value)
    if not math.isfinite(value):
        if operation is operator.mul and (left.low <= 0 <= left.high or right.low <= 0 <= right.high):
            raise NeedsExact
        return value
    corners = [operation(a, b) for a in (left.low, left.high) for b in (right.low, right.high)]
    slack = max(map(abs, corners)) * _ONE_OPERATION + _UNDERFLOW
    return Rounded(value, min(corners) - slack, max(corners) + slack)


def _off_zero(number: Any) -> Any:
    if isinstance(number, Rounded) and number.low <= 0 <= number.high:
        raise NeedsExact
    return number


#: Within LTL a bound is written out step by step, and the automaton can double with each.
MAX_STEPS_IN_LTL = 12
#: It can also double with each F, G, U or X.
MAX_OPERATORS_IN_LTL = 16
_MAX_BUDGET_UNITS = 10_000


class PathSolver:
    """`holds` gives the states in which a condition holds."""

    def __init__(self, chain: StormChain, holds: Callable[[Formula], States]) -> None:
        self._chain, self._holds = chain, holds

    def probabilities(self, formula: Formula) -> list[Any]:
        """Storm's numbers, one for each state. With a bound on a reward, None for all but the initial state."""
        chain = self._chain
        if not is_path(formula):
            return self._indicator(self._holds(formula))
        path, negated = without_negation(formula)
        match path:
            case ("X", goal) if not is_path(goal):
                return chain.answer(f"P=? [X {self._label(negation(goal) if negated else goal)}]")
            case ("U", stay, goal, first, last) if not is_path(stay) and not is_path(goal):
                rest = self._failing if negated else self._succeeding
                values = rest(stay, goal, last - first)
                return self._after_staying(stay, int(first), values, chain.one if negated else chain.zero)
            case (Budget() as budget, stay, goal, limit) if not (is_path(stay) or is_path(goal) or negated):
                return self._within_budget(budget, stay, goal, limit)
        if _steps_to_write_out(formula) > MAX_STEPS_IN_LTL:
            raise InputError(f"the step bounds within an LTL formula are past the limit of {MAX_STEPS_IN_LTL} in all")
        if _temporal_operators(formula) > MAX_OPERATORS_IN_LTL:
            raise InputError(f"an LTL formula is past the limit of {MAX_OPERATORS_IN_LTL} temporal operators")
        return chain.ltl(self._ltl(formula))

    def never_and_surely(self, formula: Formula) -> tuple[States, States] | None:
        """Where the probability is 0, and where it is 1, from the graph alone. None if the formula is not simple."""
        path, negated = without_negation(formula)
        match path:
            case ("X", goal) if not is_path(goal):
                reached = self._holds(goal)
                outcomes = [[reached[successor] for successor in row] for row in self._chain.successors]
                never, surely = [not any(row) for row in outcomes], list(map(all, outcomes))
            case ("U", stay, goal, 0, last) if not is_path(stay) and not is_path(goal):
                sets = self._holds(stay), self._holds(goal)
                if last == ENDLESS:
                    never, surely = self._chain.never_and_surely(*sets)
                else:
                    never = [steps > last for steps in _steps_to_goal(self._chain, *sets, on_every_path=False)]
                    surely = [steps <= last for steps in _steps_to_goal(self._chain, *sets, on_every_path=True)]
            case _:
                return None
        return (surely, never) if negated else (never, surely)

    def _succeeding(self, stay: Formula, goal: Formula, horizon: float) -> list[Any]:
        if horizon == ENDLESS:
            return self._chain.until(self._holds(stay), self._holds(goal))
        return self._chain.answer(f"P=? [{self._label(stay)} U<={int(horizon)} {self._label(goal)}]")

    def _failing(self, stay: Formula, goal: Formula, horizon: float) -> list[Any]:
        """The probability of `!(stay U<=horizon goal)`."""
        chain, missed = self._chain, self._holds(negation(goal))
        if horizon == ENDLESS:
            # In a finite chain, almost every path that misses the goal comes to a state from which it cannot succeed.
            hopeless, _ = chain.never_and_surely(self._holds(stay), self._holds(goal))
            return chain.until(missed, hopeless)
        undecided = self._holds(("&", stay, negation(goal)))
        return chain.moving_only_in(undecided).expected_after(int(horizon), self._indicator(missed))

    def _after_staying(self, stay: Formula, steps: int, values: list[Any], otherwise: Any) -> list[Any]:
        """The mean of `values` at step `steps`, for paths that `stay` until then. Others give `otherwise`."""
        if steps == 0:
            return values
        stays = self._holds(stay)
        next_step = self._chain.expected_after(1, values)
        one_before = [value if staying else otherwise for value, staying in zip(next_step, stays, strict=True)]
        return self._chain.moving_only_in(stays).expected_after(steps - 1, one_before)

    def _within_budget(self, budget: Budget, stay: Formula, goal: Formula, limit: Fraction) -> list[Any]:
        """Storm solves the chain once for each amount that may be left, in units that divide every reward."""
        chain = self._chain
        if not chain.exact:
            raise NeedsExact  # in floating point, the unit of 0.1 is 2^-55
        amounts = [Fraction(as_fraction(amount)) for amount in chain.reward_amounts(budget.name)]
        if min(amounts, default=0) < 0 or len(chain.initial_states) > 1:
            raise InputError("a bound on a reward needs one initial state, and rewards that are not negative")
        scale = math.lcm(*(amount.denominator for amount in amounts))
        units = limit * scale // (math.gcd(*(int(amount * scale) for amount in amounts)) or 1)
        if units > _MAX_BUDGET_UNITS:
            raise InputError(f"the bound is past the limit of {_MAX_BUDGET_UNITS:,} times the rewards' common divisor")
        bound = f"{chain.reward(budget.name)}{budget.relation}({limit})"
        return chain.answer(f"P=? [{self._label(stay)} U{bound} {self._label(goal)}]", only_initial_states=True)

    def _ltl(self, path: Formula) -> Any:
        """The LTL formula over sets of states, with step bounds unrolled."""
        if not is_path(path):
            return bytes(self._holds(path))
        match path:
            case ("!" | "X" | "&" | "|" as symbol, *parts):
                return (symbol, *map(self._ltl, parts))
            case ("U", stay, goal, first, last):
                staying, reached = self._ltl(stay), self._ltl(goal)
                unrolled = ("U", staying, reached) if last == ENDLESS else reached
                for _ in range(0 if last == ENDLESS else int(last - first)):
                    unrolled = ("|", reached, ("&", staying, ("X", unrolled)))
                for _ in range(int(first)):
                    unrolled = ("&", staying, ("X", unrolled))
                return unrolled
        raise InputError("a bound on a reward is supported only on one `F` or `U` between conditions")

    def _label(self, condition: Formula) -> str:
        return self._chain.label(self._holds(condition))

    def _indicator(self, states: States) -> list[Any]:
        return [self._chain.one if member else self._chain.zero for member in states]


def _steps_to_write_out(path: Formula) -> float:
    if not is_path(path):
        return 0
    own = 0
    if path[0] == "U":
        first, last = path[3:]
        own = first if last == ENDLESS else last
    return own + sum(map(_steps_to_write_out, path[1:]))


def _temporal_operators(path: Formula) -> int:
    if not is_path(path):
        return 0
    return (path[0] in ("U", "X")) + sum(map(_temporal_operators, path[1:]))


def _steps_to_goal(chain: StormChain, stay: States, goal: States, *, on_every_path: bool) -> list[float]:
    """For each state, the fewest steps within which some path (or every path) through `stay` has reached `goal`.

    A breadth-first search backwards from the goal. A state is settled by the first of its successors, or by the last.
    """
    predecessors: list[list[int]] = [[] for _ in range(chain.size)]
    for state, row in enumerate(chain.successors):
        if stay[state] and not goal[state]:
            for successor in row:
                predecessors[successor].append(state)
    awaited = [len(row) if on_every_path else 1 for row in chain.successors]
    steps = [0 if reached else ENDLESS for reached in goal]
    settled = collections.deque(state for state, reached in enumerate(goal) if reached)
    while settled:
        state = settled.popleft()
        for predecessor in predecessors[state]:
            awaited[predecessor] -= 1
            if awaited[predecessor] == 0:
                steps[predecessor] = steps[state] + 1
                settled.append(predecessor)
    return steps


_RELATIVE_ERROR = float(100 * PRECISION)  # with room for the rounding of many bounded steps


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
        """The initial value. With several initial states, a condition must hold and a number agree in all."""
        first, *others = self.values(formula, self.chain.initial_states)
        if isinstance(first, bool):
            return first and all(others)
        if any(other is not first and other != first for other in others):
            raise InputError('its value differs among the initial states; ask for filter(max, ..., "init"), or min')
        return first

    def values(self, formula: Formula, states: Sequence[int]) -> list[Any]:
        """The formula's value in each of these states. Raises NeedsExact, or NoValue."""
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
        if any(map(math.isnan, numbers)):
            raise InputError("the value is too large to print")
        return [number if math.isinf(number) else Rounded.within(number, _RELATIVE_ERROR) for number in numbers]

    def _solve(self, operator: Formula) -> list[Any]:
        """Storm's numbers for every state."""
        chain = self.chain
        if operator[0] == "P":
            return self._paths.probabilities(operator[1])
        if operator[0] == "S":
            return chain.long_run_average(self._holds(operator[1]))
        reward, *operands = operator
        if reward.kind in ("C<=", "I="):
            return chain.answer(f"R{chain.reward(reward.name)}=? [{reward.kind}{int(operands[0])}]")
        if reward.name is not None and chain.has_negative_reward(reward.name):
            if reward.kind == "C":
                raise InputError("`C` with no bound needs rewards that are not negative")
            if not chain.exact:
                raise NeedsExact  # no relative error holds where rewards cancel
        if reward.kind == "F":
            return chain.reward_until(reward.name, self._holds(operands[0]))
        if reward.kind == "F||":
            return chain.conditional_reward(reward.name, *map(self._holds, operands))
        return chain.total_reward(reward.name) if reward.kind == "C" else chain.long_run_average(reward.name)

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
