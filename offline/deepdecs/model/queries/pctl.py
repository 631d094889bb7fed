"""A query as the rest of the toolkit sees it: the value that it asks for, its threshold, and its simplest form."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from deepdecs.model.language.expressions import (
    NO_VALUE,
    Expression,
    can_fail,
    compile_expression,
    is_literal,
    names,
    parts,
    undefined_when,
)
from deepdecs.model.language.program import NO_VALUE_CAUSE, Program
from deepdecs.model.language.source import tokenise
from deepdecs.model.queries.formula_parser import NUMBER, RELATIONS, QueryReader
from deepdecs.model.queries.formulas import (
    ENDLESS,
    Budget,
    Formula,
    Reward,
    head,
    is_plain,
    largest_step_bound,
    without_negation,
)
from deepdecs_ros.errors import InputError

_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "≤": "<=", "≥": ">=", "−": "-"})
_MAX_SHOWN = 300


class Form(NamedTuple):
    """A query that the fast path can compute. A path ends on `goal`, on leaving `stay`, or after `horizon` steps."""

    stay: Expression
    goal: Expression
    horizon: int | None
    next_only: bool = False


@dataclass(frozen=True)
class Query:
    """A Boolean combination counts as a value of 1 or 0 with the threshold `>= 1`."""

    text: str  # as the user wrote it
    formula: Formula  # the value, without the threshold
    place: str = ""  # to start a message with: the file, the line and the text
    complement: bool = False  # the value is 1 minus the form's
    reward: str | None = None  # the structure, if the value is an expected reward
    form: Form | None = None
    relation: str = ""  # of a threshold, as in P>=0.9
    threshold: float = 0.0
    written_threshold: Fraction | None = None
    is_truth: bool = False  # the value is 1 or 0, and is never rounded

    @property
    def exact_threshold(self) -> Fraction | float:
        """The threshold as it was written: 1/3 is not the nearest float, and nor is 0.1."""
        if self.written_threshold is not None and float(self.written_threshold) == self.threshold:
            return self.written_threshold
        return Fraction(repr(float(self.threshold))) if math.isfinite(self.threshold) else self.threshold

    @property
    def names(self) -> set[str]:
        """The variables and parameters that it reads."""
        return names(self.formula)

    @property
    def rewards(self) -> set[str]:
        """All the reward structures that it uses, at any depth."""
        users = [node[0] for node in parts(self.formula) if isinstance(node[0], (Reward, Budget))]
        return {user.name for user in users if user.name is not None}

    @property
    def is_probability(self) -> bool:
        """Whether the value is sure to lie from 0 to 1."""
        return head(self.formula) in ("P", "S")


def parse_query(program: Program, text: str, place: str = "") -> Query:
    """Raises InputError, which starts with `place`."""
    written = text.translate(_TYPOGRAPHY).strip().rstrip(";").strip()
    shown = written if len(written) <= _MAX_SHOWN else f"{written[:_MAX_SHOWN]}..."
    place = f"{place or program.source.name}: in `{shown}`"
    try:
        return _parsed(program, written, place)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except RecursionError:
        raise InputError(f"{place}: it is nested too deeply") from None
    except NO_VALUE:
        raise InputError(f"{place}: {NO_VALUE_CAUSE}") from None


def refuse_undefined_forms(program: Program, queries: Sequence[Query], states: Sequence[tuple]) -> None:
    """Raises InputError if a condition of the fast path has no value in one of the states."""
    positions = {name: position for position, name in enumerate(program.variables)}
    conditions = [(query, part) for query in queries if query.form for part in query.form[:2] if can_fail(part)]
    for query, condition in conditions:
        holds_in = compile_expression(condition, positions)
        for state in states:
            try:
                holds_in(state)
            except NO_VALUE:
                variables = dict(zip(positions, state, strict=True))
                raise InputError(program.no_value_message(query.place, variables, condition)) from None


def _parsed(program: Program, text: str, place: str) -> Query:
    words = [token.text for token in tokenise(text)]
    if not words:
        raise InputError("the query is empty")
    reader = QueryReader(words, program)
    formula = reader.query()
    if undefined_when(formula) is True:
        raise InputError(NO_VALUE_CAUSE)
    largest_step_bound(formula)  # refuses a bad one
    relation, threshold = "", Fraction(0)
    if head(formula) in RELATIONS and is_literal(formula[2]) and abs(formula[2]) <= sys.float_info.max:
        relation, formula, threshold = formula[0], formula[1], Fraction(formula[2])
    is_truth = reader.type_of(formula) != NUMBER
    if is_truth:
        relation, threshold = ">=", Fraction(1)
    form, complement = _form(formula) if names(formula).isdisjoint(program.parameters) else (None, False)
    operator = head(formula)
    reward = operator.name if isinstance(operator, Reward) else None
    return Query(text, formula, place, complement, reward, form, relation, float(threshold), threshold, is_truth)


def _form(formula: Formula) -> tuple[Form | None, bool]:
    """The form, if the formula has one, and whether the formula's value is 1 minus the form's."""
    match formula:
        case (Reward(str(), "F"), goal) if is_plain(goal):
            return Form(True, goal, None), False
        case (Reward(_, "C<="), steps) if is_literal(steps):
            return Form(True, False, int(steps)), False
        case ("P", path):
            path, negated = without_negation(path)
            match path:
                case ("X", goal) if is_plain(goal):
                    return Form(True, goal, None, next_only=True), negated
                case ("U", stay, goal, 0, last) if is_plain(stay) and is_plain(goal) and is_literal(last):
                    return Form(stay, goal, None if last == ENDLESS else int(last)), negated
    return None, False
