"""A query as plain data: an expression (see `language.expressions`) with more kinds of node.

    ("P", path)                       the probability of a path formula
    ("S", condition)                  the share of time in the long run
    (Reward(name, kind), ...)         an expected reward
    (Filter(kind), value, condition)  one value from all the states that meet the condition
    (StateLabel(name),)                    "init" or "deadlock"; the model's own labels are written out

A path formula is a condition, one of these, or `!`, `&` and `|` of path formulas:

    ("X", path)
    ("U", stay, goal, first, last)    `goal` at a step from `first` to `last`, which may be ENDLESS, and `stay` before
    (Budget(...), stay, goal, limit)  `goal` before the reward gathered passes `limit`, and `stay` before

`F`, `G`, `W` and `R` are written in terms of `U`. `P>=0.9 [path]` is `(">=", ("P", path), 0.9)`.
"""

import math
from dataclasses import dataclass

from deepdecs.limits import MAX_HORIZON
from deepdecs.model.language.expressions import Expression, is_literal, names, parts, to_text
from deepdecs.model.language.program import NO_VALUE_CAUSE
from deepdecs_ros.errors import InputError

Formula = Expression
ENDLESS = math.inf


@dataclass(frozen=True)
class Reward:
    """Its operands, by `kind`: F (goal), F|| (goal, condition), C<= (steps), I= (steps), C and S (none)."""

    name: str | None  # None counts the steps
    kind: str


@dataclass(frozen=True)
class Filter:
    """`kind` is PRISM's word for how the values are combined: min, count, forall, ..."""

    kind: str


@dataclass(frozen=True)
class StateLabel:
    """A set of states that no condition on the variables describes."""

    name: str


@dataclass(frozen=True)
class Budget:
    """A bound on a reward in place of one on the steps, as in `F{"energy"}<=20`."""

    name: str
    relation: str


def head(formula: Formula) -> object:
    """The operator at the top, or None for a name or a literal."""
    return formula[0] if isinstance(formula, tuple) else None


def needs_the_chain(formula: Formula) -> bool:
    """Whether the node at the top takes more than a state's variables to work out."""
    return head(formula) in ("P", "S") or isinstance(head(formula), (Reward, Filter, StateLabel))


def is_plain(formula: Formula) -> bool:
    """Whether it is an expression in the variables and parameters alone."""
    return not is_path(formula) and not any(map(needs_the_chain, parts(formula)))


def is_path(formula: Formula) -> bool:
    """Whether it is about a path, and not about one state."""
    if head(formula) in ("!", "&", "|"):
        return any(map(is_path, formula[1:]))
    return head(formula) in ("X", "U") or isinstance(head(formula), Budget)


def negation(formula: Formula) -> Formula:
    """`!formula`, without doubling a `!`."""
    return formula[1] if head(formula) == "!" else ("!", formula)


def without_negation(path: Formula) -> tuple[Formula, bool]:
    """The path formula under any `!`, and whether it is negated."""
    negated = False
    while head(path) == "!":
        path, negated = path[1], not negated
    return path, negated


def largest_step_bound(formula: Formula) -> int:
    """The largest constant step bound. Raises InputError for one that is no number of steps."""
    largest = 0
    for node in parts(formula):
        match node:
            case ("U", _, _, first, last):
                bounds = [first] if last == ENDLESS else [first, last]
            case (Reward(kind="C<=" | "I="), steps):
                bounds = [steps]
            case (Budget(), _, _, limit):
                bounds = [math.ceil(limit) if is_literal(limit) else limit]
            case _:
                continue
        if any(isinstance(bound, tuple) and not names(bound) for bound in bounds):
            raise InputError(f"{NO_VALUE_CAUSE} in a bound")
        known = list(filter(is_literal, bounds))
        if any(bound != int(bound) for bound in known):
            raise InputError(f"a step bound is a whole number, not {' and '.join(map(to_text, known))}")
        if min(known, default=0) < 0 or known != sorted(known):
            raise InputError("a bound is negative, or allows no step at all")
        largest = max([largest, *map(int, known)])
    if largest > MAX_HORIZON:
        raise InputError(f"the step bound is past the limit of {MAX_HORIZON:,}")
    return largest
