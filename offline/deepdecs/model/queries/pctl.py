"""Parsing a PCTL query: its formula, with names and types checked, its threshold, and its form for the fast path.

Storm's own parser is not used: it evaluates `1/0`, which kills the process, and stormpy shows little of its result.
"""

import math
import re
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
    substitute,
    undefined_when,
)
from deepdecs.model.language.grammar import BINDING, ExpressionReader
from deepdecs.model.language.program import NO_VALUE_CAUSE, Program
from deepdecs.model.language.source import tokenise
from deepdecs.model.queries.formulas import (
    ENDLESS,
    Budget,
    Filter,
    Formula,
    Reward,
    StateLabel,
    head,
    is_path,
    is_plain,
    largest_step_bound,
    negation,
    without_negation,
)
from deepdecs_ros.errors import InputError, suggest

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
    def is_upper_bound(self) -> bool:
        return self.relation.startswith("<")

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


RELATIONS = ("<", "<=", ">", ">=")
CONDITION, NUMBER, PATH = "a condition", "a number", "a path formula"
_OPERATOR = re.compile(r"(P|R|S|T|LRA)(min|max)?")
#: For each filter, what it takes and what it gives; None for the same, whichever that is.
_FILTERS = {
    **dict.fromkeys(("min", "max", "sum", "avg"), (NUMBER, NUMBER)),
    **dict.fromkeys(("forall", "exists"), (CONDITION, CONDITION)),
    **dict.fromkeys(("first", "state"), (None, None)),
    "count": (CONDITION, NUMBER),
}
_FILTER_SIGNS = {"+": "sum", "&": "forall", "|": "exists"}
_UNSUPPORTED = {
    "A": "write P>=1 [...] for paths that are sure",
    "E": "write P>0 [...] for paths that are possible",
    "multi": "give each objective by itself",
    "quantile": "ask for the probability within a given bound",
    "Cdiscount": "let the model stop with some probability at each step",
    "HOA": "write the path as an LTL formula",
}


class QueryReader(ExpressionReader):
    """PRISM's property language. As there, temporal operators bind most loosely: `F a & b` is `F (a & b)`."""

    def __init__(self, words: Sequence[str], program: Program) -> None:
        super().__init__(words)
        self._program = program
        self._declared = {*program.variables, *program.constants, *program.parameters, *program.formulas}

    def query(self) -> Formula:
        """The formula that all the words make, with constants written out. Raises InputError, without a place."""
        formula = self.whole()
        if is_path(formula):
            raise InputError("a path formula must stand within an operator, as in P=? [...]")
        return substitute(formula, {})

    def type_of(self, formula: Formula) -> str:
        """CONDITION, NUMBER or PATH."""
        if isinstance(formula, str):
            variable = self._program.variables.get(formula)
            boolean = variable.boolean if variable else self._program.parameters[formula] == "bool"
            return CONDITION if boolean else NUMBER
        if is_literal(formula):
            return CONDITION if isinstance(formula, bool) else NUMBER
        match formula:
            case ("?", _, value, _) | (Filter("first" | "state"), value, _):
                return self.type_of(value)
            case (Filter(kind), _, _):
                return _FILTERS[kind][1] or NUMBER
        if is_path(formula):
            return PATH
        boolean = formula[0] in ("!", "&", "|", "=", "!=", *RELATIONS) or isinstance(formula[0], StateLabel)
        return CONDITION if boolean else NUMBER

    # What the expression reader leaves to its subclasses

    def operand(self) -> Formula:
        word = self.peek()
        if word in _UNSUPPORTED and word not in self._declared:
            raise InputError(f"the operator `{word}` is not supported; {_UNSUPPORTED[word]}")
        if word.startswith('"') and len(word) > 1:
            return self._label(self.take())
        if word == "filter" and self.peek(1) == "(":
            return self._filter()
        if self._at_temporal_prefix():
            return self._prefixed_path()
        if self._at_operator():
            return self._operator()
        return super().operand()

    def bracketed(self) -> Formula:
        inner = self._path()
        self.expect(")")
        return inner

    def name(self, word: str) -> Expression:
        if word not in self._declared:
            raise InputError(f"unknown variable {word}{suggest(word, self._declared)}")
        formula = self._program.formulas.get(word)
        return self._program.resolve(formula.expression if formula else word)

    def apply(self, symbol: str, *operands: Formula) -> Formula:
        types = [self.type_of(operand) for operand in operands]
        if symbol == "=" and PATH in types:  # from <=>
            both, neither = self.apply("&", *operands), self.apply("&", *map(negation, operands))
            return ("|", both, neither)
        if symbol in ("!", "&", "|"):
            wanted = [PATH if found == PATH else CONDITION for found in types]
        elif symbol in ("=", "!=", "?"):
            alike = NUMBER if types[-1] == NUMBER else CONDITION
            wanted = [CONDITION, alike, alike][-len(types) :]
        else:
            wanted = [NUMBER] * len(types)
        for found, needed in zip(types, wanted, strict=True):
            if found != needed:
                raise InputError(f"`{symbol}` needs {needed}, and is given {found}")
        return (symbol, *operands)

    # Operators

    def _at_operator(self) -> bool:
        """A model may have a constant called T or R, so what follows such a name decides."""
        if not _OPERATOR.fullmatch(self.peek()):
            return False
        asks = self.peek(1) == "=" and self.peek(2) == "?"
        compares = self.peek(1) in RELATIONS and self.peek(3) == "["
        names_reward = self.peek() == "R" and self.peek(1) == "{"
        return self.peek() not in self._declared or asks or compares or names_reward

    def _operator(self) -> Formula:
        """`P=? [...]`, `R{"time"}<=5 [...]` and the like. A chain has no choices, so min and max change nothing."""
        letter = re.sub("min|max", "", self.take())
        reward = self._reward_name() if letter == "R" else None
        if self.peek() in ("min", "max"):
            self.take()
        relation, threshold = self._threshold(letter)
        self.expect("[")
        if letter == "P":
            value = self._probability()
        elif letter in ("S", "LRA"):
            value = ("S", self._typed(self._path(), CONDITION, letter))
        else:
            value = self._reward(reward)
        formula = (relation, value, threshold) if relation else value
        if self.peek() == "{":
            formula = self._old_style_filter(formula)
        self.expect("]")
        return formula

    def _threshold(self, letter: str) -> tuple[str, Expression]:
        """The relation and the threshold, or "" and None after `=?`."""
        relation = self.take()
        if relation == "=" and self.accept("?"):
            return "", None
        if relation not in RELATIONS:
            raise InputError(f"`{letter}` needs `=?` or a threshold, as in {letter}>=0.9 [...]")
        threshold = self._constant("a threshold")
        if letter in ("P", "S", "LRA") and is_literal(threshold) and not 0 <= threshold <= 1:
            raise InputError("a threshold of a probability lies from 0 to 1")
        return relation, threshold

    def _probability(self) -> Formula:
        path = self._typed(self._path(), PATH, "P")
        if not self.accept("||"):
            return ("P", path)
        condition = self._typed(self._path(), PATH, "||")
        return ("/", ("P", ("&", path, condition)), ("P", condition))

    def _reward_name(self) -> str:
        """From `{"name"}` or `{2}`. Without either it is the first structure, as in PRISM."""
        rewards = list(self._program.rewards)
        if not rewards:
            raise InputError("the model has no rewards")
        if not self.accept("{"):
            return rewards[0]
        word = self.take()
        by_number = {str(number): name for number, name in enumerate(rewards, 1)}
        name = by_number.get(word, word.strip('"'))
        if name not in rewards:
            raise InputError(f"unknown reward structure {word}{suggest(name, rewards)}")
        self.expect("}")
        return name

    def _reward(self, name: str | None) -> Formula:
        if name is not None:
            if self.peek() + self.peek(1) in ("C<=", "C<", "I="):
                word, relation = self.take(), self.take()
                steps = self._constant("a step bound")
                kind = "C<=" if word == "C" else "I="
                return (Reward(name, kind), ("-", steps, 1) if relation == "<" else steps)
            if self.peek() in ("C", "S", "LRA") and self.peek(1) in ("]", "{"):
                return (Reward(name, "C" if self.take() == "C" else "S"),)
        goals = [self._goal()]
        if self.accept("||"):
            goals.append(self._goal())
        return (Reward(name, "F" if len(goals) == 1 else "F||"), *goals)

    def _goal(self) -> Formula:
        """The condition after the `F` of a reward."""
        start = self._at
        match self._path():
            case ("U", True, goal, 0, last) if last == ENDLESS and not is_path(goal):
                return goal
        temporal = [word for word in self._words[start : self._at] if word in ("X", "G", "U", "W", "R")]
        culprit = f"`{temporal[0]}`" if temporal else "this path"
        raise InputError(f"{culprit} is not supported in a reward, which is over F CONDITION, C<=K, C, I=K or S")

    def _label(self, word: str) -> Formula:
        name, labels = word[1:-1], self._program.labels
        if name in labels:
            return self._program.resolve(labels[name].expression)
        if name in ("init", "deadlock"):
            return (StateLabel(name),)
        raise InputError(f"unknown label {word}{suggest(name, labels)}")

    # Filters

    def _filter(self) -> Formula:
        """`filter(max, value, condition)`, in which the condition may be left out."""
        self.expect("filter")
        self.expect("(")
        kind = self.take()
        self.expect(",")
        value = self.expression()
        among = self.expression() if self.accept(",") else True
        self.expect(")")
        return self._filtered(_FILTER_SIGNS.get(kind, kind), value, among)

    def _old_style_filter(self, value: Formula) -> Formula:
        """`{condition}` or `{condition}{max}`, before an operator's closing bracket."""
        self.expect("{")
        among = self.expression()
        self.expect("}")
        kind = "state" if self.type_of(value) == NUMBER else "forall"
        if self.accept("{"):
            kind = self.take()
            self.expect("}")
        return self._filtered(kind, value, among)

    def _filtered(self, kind: str, value: Formula, among: Formula) -> Formula:
        if kind not in _FILTERS:
            raise InputError(f"the filter `{kind}` is not supported; there are {', '.join(_FILTERS)}")
        either = NUMBER if self.type_of(value) == NUMBER else CONDITION
        self._typed(value, _FILTERS[kind][0] or either, kind)
        return (Filter(kind), value, self._typed(among, CONDITION, "filter"))

    # Paths

    def _path(self) -> Formula:
        """An expression or a path formula. `a U b U c` is `a U (b U c)`."""
        left = self._prefixed_path()
        if self.peek() not in ("U", "W", "R"):
            return left
        symbol = self.take()
        bound = self._bound()
        left, right = self._typed(left, PATH, symbol), self._typed(self._path(), PATH, symbol)
        if symbol == "U":
            return _until(left, right, bound)
        if symbol == "R":
            return ("!", _until(negation(left), negation(right), bound))
        unfinished = negation(right)
        return ("!", _until(("&", left, unfinished), ("&", negation(left), unfinished), bound))

    def _at_temporal_prefix(self) -> bool:
        return self.peek() in ("X", "F", "G") and self.peek() not in self._declared

    def _prefixed_path(self) -> Formula:
        if not self._at_temporal_prefix():
            return self.expression()
        symbol = self.take()
        if symbol == "X":
            return ("X", self._typed(self._prefixed_path(), PATH, symbol))
        bound = self._bound()
        inner = self._typed(self._prefixed_path(), PATH, symbol)
        return _until(True, inner, bound) if symbol == "F" else ("!", _until(True, negation(inner), bound))

    def _bound(self) -> tuple:
        """The operator's head and its last operands: ("U", first, last) or (Budget, limit)."""
        if self.peek() == "{":
            name, relation = self._reward_name(), self.take()
            if relation not in ("<", "<="):
                raise InputError('only an upper bound on a reward is supported, as in F{"energy"}<=20')
            return Budget(name, relation), self._constant("a bound")
        if self.accept("["):
            first = self._constant("a step bound")
            self.expect(",")
            last = self._constant("a step bound")
            self.expect("]")
            return "U", first, last
        if self.peek() not in (*RELATIONS, "="):
            return "U", 0, ENDLESS
        relation, steps = self.take(), self._constant("a step bound")
        first = {">": ("+", steps, 1), ">=": steps, "=": steps}.get(relation, 0)
        last = {"<": ("-", steps, 1), "<=": steps, "=": steps}.get(relation, ENDLESS)
        return "U", first, last

    # Checks

    def _constant(self, role: str) -> Expression:
        """A number that is the same in every state. It ends where no arithmetic goes on: `F<=2*N x>0`."""
        value = substitute(self.operation(BINDING["+"]), {})
        if self.type_of(value) != NUMBER or not is_plain(value) or names(value) & self._program.variables.keys():
            raise InputError(f"{role} must be a constant number")
        return value

    def _typed(self, formula: Formula, wanted: str, operator: str) -> Formula:
        """The formula, if it is of the wanted type. A condition serves as a path formula too."""
        found = self.type_of(formula)
        if found != wanted and (found, wanted) != (CONDITION, PATH):
            raise InputError(f"`{operator}` needs {CONDITION if wanted == PATH else wanted}, and is given {found}")
        return formula


def _until(stay: Formula, goal: Formula, bound: tuple) -> Formula:
    return (bound[0], stay, goal, *bound[1:])
