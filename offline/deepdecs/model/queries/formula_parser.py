"""Reading a query's words into a formula, with its names and types checked against the model.

Storm's own parser is not used: it works out `1/0`, which kills the process, and stormpy shows little of its result.
"""

import re
from collections.abc import Sequence

from deepdecs.model.language.expressions import Expression, is_literal, names, substitute
from deepdecs.model.language.grammar import BINDING, ExpressionReader
from deepdecs.model.language.program import Program
from deepdecs.model.queries.formulas import (
    ENDLESS,
    Budget,
    Filter,
    Formula,
    Reward,
    StateLabel,
    is_path,
    is_plain,
    negation,
)
from deepdecs_ros.errors import InputError, suggest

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
