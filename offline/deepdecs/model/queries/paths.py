"""The probability of a path formula in every state.

Storm answers `a U b`, `a U<=k b` and LTL without bounds. It gets lower bounds wrong and has no bounded `G`, so those
are put together here from what it does get right. A negation is never computed as 1 minus a value, which would lose
a small probability to rounding.
"""

import collections
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from deepdecs.model.queries.formulas import ENDLESS, Budget, Formula, is_path, negation, without_negation
from deepdecs.model.queries.rounding import NeedsExact
from deepdecs.model.queries.storm_chain import States, StormChain, as_fraction
from deepdecs_ros.errors import InputError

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
        return chain.answer(f"P=? [{self._ltl(formula)}]")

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
        bound = "" if horizon == ENDLESS else f"<={int(horizon)}"
        return self._chain.answer(f"P=? [{self._label(stay)} U{bound} {self._label(goal)}]")

    def _failing(self, stay: Formula, goal: Formula, horizon: float) -> list[Any]:
        """The probability of `!(stay U<=horizon goal)`."""
        chain, missed = self._chain, self._holds(negation(goal))
        if horizon == ENDLESS:
            # In a finite chain, almost every path that misses the goal comes to a state from which it cannot succeed.
            hopeless, _ = chain.never_and_surely(self._holds(stay), self._holds(goal))
            return chain.answer(f"P=? [{chain.label(missed)} U {chain.label(hopeless)}]")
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

    def _ltl(self, path: Formula) -> str:
        """Storm's text for it, in brackets, with a label for each condition."""
        if isinstance(path, bool):
            return str(path).lower()  # so that Storm sees `true U a` as `F a`, which it can simplify
        if not is_path(path):
            return self._label(path)
        match path:
            case ("!" | "X" as symbol, inner):
                return f"({symbol} {self._ltl(inner)})"
            case ("&" | "|" as symbol, *parts):
                return "(" + f" {symbol} ".join(map(self._ltl, parts)) + ")"
            case ("U", stay, goal, first, last):
                staying, reached = self._ltl(stay), self._ltl(goal)
                text = f"({staying} U {reached})" if last == ENDLESS else reached
                for _ in range(0 if last == ENDLESS else int(last - first)):
                    text = f"({reached} | ({staying} & (X {text})))"
                for _ in range(int(first)):
                    text = f"({staying} & (X {text}))"
                return text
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
