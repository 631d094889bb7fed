"""PRISM expressions as plain data: a literal, a name, or a tuple (operator, *operands). Numbers are exact.

`s < 2*N` is `("<", "s", ("*", 2, "N"))`. The operators are those of OPERATIONS, with `&`, `|` and `?` (if, then, else).
`+`, `*`, `&`, `|`, `min` and `max` take any number of operands.
"""

import itertools
import math
import operator
import random
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import Any

from deepdecs_ros.errors import InputError

Expression = Any  # bool | int | Fraction | str | tuple

#: What working out an expression raises where it has no value, as in 1/0 or log(0, 2).
NO_VALUE = (ArithmeticError, ValueError)
COMPARISONS = ("=", "!=", "<", "<=", ">", ">=")
_MAX_POWER_BITS = 1 << 16
_MAX_INTEGER = 2**63 - 1  # Storm's


def _plainest(number: Fraction) -> int | Fraction:
    return number.numerator if number.denominator == 1 else number


def _are_exact(left: Any, right: Any) -> bool:
    return isinstance(left, (int, Fraction)) and isinstance(right, (int, Fraction))


def _divide(dividend: Any, divisor: Any) -> Any:
    return _plainest(Fraction(dividend, divisor)) if _are_exact(dividend, divisor) else dividend / divisor


def _as_float(number: Any) -> Any:
    return float(number) if isinstance(number, Fraction) else number


def _power(base: Any, exponent: Any) -> Any:
    """Exact for a whole exponent, unless the result would be huge."""
    if not _are_exact(base, exponent):
        floats = isinstance(base, (int, Fraction, float)) and isinstance(exponent, (int, Fraction, float))
        return math.pow(base, exponent) if floats else operator.pow(_as_float(base), _as_float(exponent))
    base = Fraction(base)
    bits = max(base.numerator.bit_length(), base.denominator.bit_length()) * abs(exponent)
    exact = exponent == int(exponent) and bits < _MAX_POWER_BITS
    return _plainest(base ** int(exponent) if exact else Fraction(math.pow(base, exponent)))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "-": operator.sub,
    "/": _divide,
    "pow": _power,
    "log": lambda number, base: _plainest(Fraction(math.log2(number) / math.log2(base))),
    "min": min,
    "max": max,
    "floor": math.floor,
    "ceil": math.ceil,
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "!": operator.not_,
}
#: How tightly each operator that is not written as a function binds.
_BINDING = {"?": 0, "|": 1, "&": 2, "!": 3, **dict.fromkeys(COMPARISONS, 4), "+": 6, "-": 6, "*": 7, "/": 7}


def is_literal(expression: Expression) -> bool:
    """Whether it is a number or a truth value."""
    return not isinstance(expression, (str, tuple))


def modulo(dividend: Expression, divisor: Expression) -> Expression:
    """PRISM's `mod`, which is never negative, in terms of the other operators."""
    size = abs(divisor) if is_literal(divisor) else ("max", divisor, ("-", 0, divisor))
    return ("-", dividend, ("*", size, ("floor", ("/", dividend, size))))


def fold(symbol: str, *operands: Expression) -> Expression:
    """The expression, with as much worked out as the literal operands allow. Raises one of NO_VALUE."""
    if symbol == "?":
        test, if_true, if_false = operands
        if is_literal(test):
            return if_true if test else if_false
        return (symbol, *operands)
    if symbol in ("&", "|"):
        decisive = symbol == "|"  # one true operand decides an `or`, and one false operand an `and`
        if any(operand is decisive for operand in operands):
            return decisive
        return _joined(symbol, [operand for operand in operands if not is_literal(operand)], not decisive)
    if all(map(is_literal, operands)) and symbol in OPERATIONS:  # queries have further operators
        return OPERATIONS[symbol](*operands)
    if symbol == "*" and 0 in operands and undefined_when((symbol, *operands)) is not True:
        return 0
    if symbol in ("+", "*"):
        neutral = 0 if symbol == "+" else 1
        return _joined(symbol, [operand for operand in operands if operand != neutral], neutral)
    return (symbol, *operands)


def _joined(symbol: str, operands: list[Expression], neutral: Expression) -> Expression:
    if len(operands) > 1:
        return (symbol, *operands)
    return operands[0] if operands else neutral


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    """Replaces the given names, and folds constants. An undefined part, such as 1/0, stays as it is."""
    if isinstance(expression, str):
        return values.get(expression, expression)
    if not isinstance(expression, tuple):
        return expression
    operands = [substitute(operand, values) for operand in expression[1:]]
    try:
        return fold(expression[0], *operands)
    except NO_VALUE:
        return (expression[0], *operands)  # perhaps in a branch that is never taken


def undefined_when(expression: Expression) -> Expression:
    """The condition under which working out the expression divides by zero: False if it never does.

    As in PRISM, `?`, `&` and `|` work out only the operands that they need, from the left.
    """
    if not isinstance(expression, tuple):
        return False
    symbol, *operands = expression
    within = [undefined_when(operand) for operand in operands]
    if symbol == "/":
        within.append(fold("=", operands[1], 0))
    elif symbol == "pow":
        within.append(fold("&", fold("=", operands[0], 0), fold("<", operands[1], 0)))
    if not any(within):
        return False
    if symbol == "?":
        within[1:] = [fold("&", operands[0], within[1]), fold("&", fold("!", operands[0]), within[2])]
    elif symbol in ("&", "|"):
        goes_on = operands if symbol == "&" else [fold("!", operand) for operand in operands]
        within = [fold("&", *goes_on[:at], failure) for at, failure in enumerate(within) if failure]
    return fold("|", *within)


def can_fail(expression: Expression) -> bool:
    """Whether it has an operation that is without a value for some operands."""
    return any(part[0] in ("pow", "log") for part in parts(expression)) or undefined_when(expression) is not False


def compares_fractions(expression: Expression, doubles: set[str]) -> bool:
    """Whether it compares or rounds a number that need not be whole. `doubles` are the names of such numbers."""
    for part in parts(expression):
        if part[0] in (*COMPARISONS, "floor", "ceil"):
            words = [word for inner in parts(part) for word in inner if not isinstance(word, tuple)]
            if any(isinstance(word, Fraction) or word == "/" or word in doubles for word in words):
                return True
    return False


def names(*expressions: Expression) -> set[str]:
    """The variables, constants and parameters that the expressions read."""
    found, pending = set(), list(expressions)
    while pending:
        expression = pending.pop()
        if isinstance(expression, str):
            found.add(expression)
        elif isinstance(expression, tuple):
            pending += expression[1:]
    return found


def parts(expression: Expression) -> Iterator[tuple]:
    """The expression and all that stands within it, but for names and literals."""
    pending = [expression]
    while pending:
        part = pending.pop()
        if isinstance(part, tuple):
            yield part
            pending += part[1:]


def affine_form(expression: Expression) -> dict[str, Fraction] | None:
    """Coefficients by name, with the constant under "", or None if the expression is not affine."""
    if not isinstance(expression, tuple):
        return {expression: Fraction(1)} if isinstance(expression, str) else {"": Fraction(expression)}
    symbol, *operands = expression
    symbolic = [operand for operand in operands if not is_literal(operand)]
    if symbol == "+":
        terms = [(operand, 1) for operand in operands]
    elif symbol == "-":
        terms = [(operands[0], 1), (operands[1], -1)]
    elif symbol == "*" and len(symbolic) == 1:
        terms = [(symbolic[0], math.prod(filter(is_literal, operands)))]
    elif symbol == "/" and is_literal(operands[1]) and operands[1]:
        terms = [(operands[0], _divide(1, operands[1]))]
    else:
        return None
    form: dict[str, Fraction] = {}
    for operand, factor in terms:
        inner = affine_form(operand)
        if inner is None:
            return None
        for name, coefficient in inner.items():
            form[name] = form.get(name, 0) + factor * coefficient
    return {name: coefficient for name, coefficient in form.items() if coefficient}


def to_text(expression: Expression, context: int = 0) -> str:
    """PRISM text, in brackets if it binds less tightly than `context`."""
    if isinstance(expression, str):
        return expression
    if isinstance(expression, bool):
        return str(expression).lower()
    if is_literal(expression):
        text = _number_text(expression)
        return f"({text})" if context >= _BINDING["+"] and ("/" in text or expression < 0) else text
    symbol, *operands = expression
    if symbol not in _BINDING:
        return f"{symbol}({', '.join(map(to_text, operands))})"
    binding = _BINDING[symbol]
    if symbol == "?":
        text = "{} ? {} : {}".format(*(to_text(operand, 1) for operand in operands))
    elif symbol == "!":
        text = "!" + to_text(operands[0], _BINDING["*"] + 1)  # Storm binds it more tightly than PRISM does
    else:
        first = to_text(operands[0], binding + 1 if symbol in COMPARISONS else binding)
        joint = f" {symbol} " if symbol in ("&", "|") else symbol
        text = joint.join([first, *(to_text(operand, binding + 1) for operand in operands[1:])])
    return f"({text})" if binding < context else text


def _number_text(number: int | Fraction | float) -> str:
    """A short decimal where that is exact, and otherwise a ratio."""
    if isinstance(number, float):
        return repr(number)
    if isinstance(number, Fraction) and abs(number) < 1e300 and Fraction(repr(float(number))) == number:
        return repr(float(number))
    sides = [number.numerator] if number.denominator == 1 else [number.numerator, number.denominator]
    return "/".join(f"{part}.0" if abs(part) > _MAX_INTEGER else str(part) for part in sides)


def compile_expression(expression: Expression, positions: Mapping[str, int]) -> Callable[[tuple], Expression]:
    """A fast function of a state. Names without a position are parameters, and stay symbolic in its result."""
    if not isinstance(expression, tuple):  # most of a large model's expressions, and Python's compiler is slow
        if isinstance(expression, str) and expression in positions:
            return operator.itemgetter(positions[expression])
        return lambda _: expression
    return _Compiler(positions).function(expression)[0]


class _Compiler:
    """Writes an expression as Python. Each result comes with whether its value is always a literal."""

    # Python's compiler takes only so many brackets within each other, and so many operators in a row.
    _MAX_DEPTH, _MAX_OPERANDS = 20, 50

    def __init__(self, positions: Mapping[str, int]) -> None:
        self._positions = positions
        self._pool: list[Any] = []

    def function(self, expression: Expression) -> tuple[Callable[[tuple], Expression], bool]:
        code, concrete = self._code(expression, 0)
        # None of the user's text reaches eval: only positions, small integers and the operators above.
        return eval(f"lambda state: {code}", {"pool": self._pool, "fold": fold}), concrete

    def _pooled(self, value: Any) -> str:
        self._pool.append(value)
        return f"pool[{len(self._pool) - 1}]"

    def _code(self, node: Expression, depth: int) -> tuple[str, bool]:
        if isinstance(node, str) and node in self._positions:
            return f"state[{self._positions[node]}]", True
        if isinstance(node, int) and abs(node) <= _MAX_INTEGER:
            return f"({node})", True
        if not isinstance(node, tuple):
            return self._pooled(node), is_literal(node)
        if depth > self._MAX_DEPTH:
            function, concrete = self.function(node)
            return f"{self._pooled(function)}(state)", concrete
        symbol, written = node[0], [self._code(operand, depth + 1) for operand in node[1:]]
        codes, concrete = [code for code, _ in written], all(known for _, known in written)
        if symbol == "?" and written[0][1]:
            return f"({codes[1]} if {codes[0]} else {codes[2]})", concrete
        if symbol in ("&", "|"):
            # What the state decides comes first, so that the symbolic rest is built only where it matters.
            tests = [code for code, known in written if known]
            if not concrete:
                tests.append(f"fold({symbol!r}, {', '.join(code for code, known in written if not known)})")
            return f"({(' and ' if symbol == '&' else ' or ').join(tests)})", concrete
        if not concrete:
            return f"fold({symbol!r}, {', '.join(codes)})", False
        if symbol in ("+", "-", "*", *COMPARISONS) and len(codes) < self._MAX_OPERANDS:
            return f"({('==' if symbol == '=' else symbol).join(codes)})", True
        return f"{self._pooled(OPERATIONS[symbol])}({', '.join(codes)})", True


#: Exact fractions, so that 1 - 0.7 - 0.3 is 0. A truth is an interval within 0..1.
Interval = tuple[Fraction, Fraction]


def enclose(node: Expression, box: Mapping[str, Interval]) -> Interval:
    """An interval that holds every value of the expression while each name stays in its own."""
    if not isinstance(node, tuple):
        return (node, node) if is_literal(node) else box[node]
    symbol = node[0]
    if symbol == "?":
        must, may = enclose(node[1], box)
        taken = [enclose(branch, box) for branch, possible in zip(node[2:], (may, not must), strict=True) if possible]
        return min(low for low, _ in taken), max(high for _, high in taken)
    operands = [enclose(operand, box) for operand in node[1:]]
    lows, highs = zip(*operands, strict=True)
    if symbol in ("+", "&", "|"):
        combine = {"+": sum, "&": min, "|": max}[symbol]
        return combine(lows), combine(highs)  # type: ignore[operator]
    if lows != highs:
        if symbol in ("=", "!=") and max(lows) <= min(highs):
            return Fraction(0), Fraction(1)
        if symbol == "%" or (symbol == "/" and lows[1] <= 0 <= highs[1]) or (symbol in ("pow", "log") and lows[0] < 0):
            raise InputError(
                f"no interval can be given: a measured constant is used in `{symbol}`, where it may be unbounded"
            )
    elif symbol == "/" and not lows[1]:
        return Fraction(0), Fraction(0)  # in a state that a valid controller never reaches
    # The other operations are monotone in each operand, so their extremes lie at the corners.
    corners = [OPERATIONS[symbol](*corner) for corner in itertools.product(*map(set, operands))]
    return min(corners), max(corners)


def exactly(low: float, high: float | None = None) -> Interval:
    """The decimals that the floats are written as."""
    return Fraction(repr(float(low))), Fraction(repr(float(low if high is None else high)))


def is_always_one(expression: Expression) -> bool:
    """Whether it is a ratio of polynomials that is 1 wherever it has a value.

    Any other such ratio is 1 at a random point only by a chance of its degree in 2¹²⁸ (Schwartz and Zippel).
    """
    if any(part[0] not in ("+", "-", "*", "/") for part in parts(expression)):
        return False
    chance = random.Random(0)
    return bool(substitute(expression, {name: chance.getrandbits(128) for name in sorted(names(expression))}) == 1)
