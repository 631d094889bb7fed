"""PRISM expressions as plain data: a literal, a name, or a tuple (operator, *operands). Numbers are exact."""

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

Expression = Any  # bool | int | Fraction | str | tuple


def _power(base: Any, exponent: Any) -> Any:
    exact = exponent == int(exponent) and abs(exponent) < 10_000
    return Fraction(base) ** int(exponent) if exact else Fraction(math.pow(base, exponent))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "-": operator.sub,
    "/": lambda a, b: Fraction(a) / b,
    "%": lambda a, b: a - b * math.trunc(Fraction(a) / b),  # the sign of a, as in Storm
    "pow": _power,
    "log": lambda a, base: Fraction(math.log2(a) / math.log2(base)),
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
_BINDING = {"?": 0, "|": 1, "&": 2, "!": 3, "+": 6, "-": 6, "*": 7, "/": 7}
_BINDING |= dict.fromkeys(("=", "!=", "<", "<=", ">", ">="), 4)


def is_literal(expression: Expression) -> bool:
    return not isinstance(expression, (str, tuple))


def fold(symbol: str, *operands: Expression) -> Expression:
    """The expression, with as much worked out as the literal operands allow."""
    if symbol == "?":
        return (operands[1] if operands[0] else operands[2]) if is_literal(operands[0]) else (symbol, *operands)
    if symbol in ("&", "|"):
        decisive = symbol == "|"
        if any(operand is decisive for operand in operands):
            return decisive
        rest = [operand for operand in operands if not is_literal(operand)]
        return (symbol, *rest) if len(rest) > 1 else rest[0] if rest else not decisive
    if all(map(is_literal, operands)):
        return OPERATIONS[symbol](*operands)
    if symbol == "*" and 0 in operands:
        return 0
    if symbol in ("+", "*"):
        rest = [operand for operand in operands if operand != (0 if symbol == "+" else 1)]
        return (symbol, *rest) if len(rest) > 1 else rest[0]
    return (symbol, *operands)


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, str):
        return values.get(expression, expression)
    if is_literal(expression):
        return expression
    operands = [substitute(operand, values) for operand in expression[1:]]
    try:
        return fold(expression[0], *operands)
    except (ArithmeticError, ValueError):
        return (expression[0], *operands)  # perhaps in a branch that is never taken


def names(*expressions: Expression) -> set[str]:
    found, pending = set(), list(expressions)
    while pending:
        expression = pending.pop()
        if isinstance(expression, str):
            found.add(expression)
        elif isinstance(expression, tuple):
            pending += expression[1:]
    return found


def affine_form(expression: Expression) -> dict[str, Fraction] | None:
    """Coefficients by name, with the constant under "", or None if the expression is not affine."""
    if not isinstance(expression, tuple):
        return {expression: Fraction(1)} if isinstance(expression, str) else {"": Fraction(expression)}
    symbol, *operands = expression
    symbolic = [operand for operand in operands if not is_literal(operand)]
    if symbol in ("+", "-"):
        parts = [(operand, -1 if symbol == "-" and index else 1) for index, operand in enumerate(operands)]
    elif symbol == "*" and len(symbolic) == 1:
        parts = [(symbolic[0], math.prod(filter(is_literal, operands)))]
    else:
        return None
    form: dict[str, Fraction] = {}
    for operand, factor in parts:
        if (inner := affine_form(operand)) is None:
            return None
        for name, coefficient in inner.items():
            form[name] = form.get(name, 0) + factor * coefficient
    return {name: coefficient for name, coefficient in form.items() if coefficient}


def to_text(expression: Expression, context: int = 0) -> str:
    """PRISM text, in brackets if it binds less tightly than `context`."""
    if isinstance(expression, (str, bool)):
        return expression if isinstance(expression, str) else str(expression).lower()
    if is_literal(expression):
        text = repr(float(expression))
        text = text if isinstance(expression, Fraction) and Fraction(text) == expression else str(expression)
        return f"({text})" if context > 5 and ("/" in text or expression < 0) else text
    symbol, *operands = expression
    if symbol == "%":
        a, b = operands
        size = ("mod", ("max", a, ("-", 0, a)), ("max", b, ("-", 0, b)))
        return to_text(("?", (">=", a, 0), size, ("-", 0, size)), context)
    if symbol not in _BINDING:
        return f"{symbol}({', '.join(map(to_text, operands))})"
    binding = _BINDING[symbol]
    if symbol == "?":
        text = "{} ? {} : {}".format(*(to_text(operand, 1) for operand in operands))
    elif symbol == "!":
        text = "!" + to_text(operands[0], 8)
    else:
        first = to_text(operands[0], binding + (binding == 4))
        text = (f" {symbol} " if binding < 3 else symbol).join(
            [first, *(to_text(o, binding + 1) for o in operands[1:])]
        )
    return f"({text})" if binding < context else text


def compile_expression(expression: Expression, positions: Mapping[str, int]) -> Callable[[tuple], Expression]:
    """A fast function of a state. Names without a position are parameters, and stay symbolic in its result."""
    pool: list[Any] = []

    def pooled(value: Any) -> str:
        pool.append(value)
        return f"pool[{len(pool) - 1}]"

    def code(node: Expression) -> tuple[str, bool]:
        """Python source, and whether its value is always a literal."""
        if isinstance(node, str) and node in positions:
            return f"state[{positions[node]}]", True
        if not isinstance(node, tuple):
            return f"({node})" if isinstance(node, int) else pooled(node), is_literal(node)
        symbol, parts = node[0], [code(operand) for operand in node[1:]]
        texts, concrete = [text for text, _ in parts], all(known for _, known in parts)
        if symbol == "?" and parts[0][1]:
            return f"({texts[1]} if {texts[0]} else {texts[2]})", concrete
        if symbol in ("&", "|"):
            unknown = [text for text, known in parts if not known]
            rest = [f"fold({symbol!r}, {', '.join(unknown)})"] if unknown else []
            joint = " and " if symbol == "&" else " or "
            return f"({joint.join([text for text, known in parts if known] + rest)})", concrete
        if not concrete:
            return f"fold({symbol!r}, {', '.join(texts)})", False
        if symbol in _BINDING and symbol not in ("!", "/") and len(texts) < 50:
            return f"({('==' if symbol == '=' else symbol).join(texts)})", True
        return f"{pooled(OPERATIONS[symbol])}({', '.join(texts)})", True

    # None of the user's text reaches eval: only positions, integers and the operators above.
    return eval(f"lambda state: {code(expression)[0]}", {"pool": pool, "fold": fold})  # type: ignore[no-any-return]
