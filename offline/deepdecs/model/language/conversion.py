"""Storm's expressions as plain data."""

from fractions import Fraction
from typing import Any

from deepdecs.model.language.expressions import (
    Expression,
    modulo,
)
from deepdecs_ros.errors import InputError

_SYMBOLS = {
    "AND": "&", "OR": "|", "NOT": "!", "XOR": "!=", "IFF": "=", "IMPLIES": "=>", "ITE": "?",
    "PLUS": "+", "MINUS": "-", "TIMES": "*", "DIVIDE": "/", "MODULO": "%", "POWER": "pow",
    "EQUAL": "=", "NOT_EQUAL": "!=", "LESS": "<", "LESS_OR_EQUAL": "<=", "GREATER": ">", "GREATER_OR_EQUAL": ">=",
}  # fmt: skip


def _symbol(node: Any) -> str:
    """The operator at the top of one of Storm's expressions, or "" for a name or a literal."""
    if not node.is_function_application:
        return ""
    try:
        name = node.operator.name
    except ValueError:  # stormpy has no name for Storm's other operators
        if str(node).lstrip("(").startswith("log"):
            return "log"
        raise InputError(f"the expression {node} uses a function that is not supported") from None
    return _SYMBOLS.get(name, name.lower())


def convert(node: Any) -> Expression:
    """One of Storm's expressions as ours."""
    symbol = _symbol(node)
    if not symbol:
        if node.contains_variables():
            return str(node)
        if node.has_boolean_type():
            return bool(node.evaluate_as_bool())
        return int(node.evaluate_as_int()) if node.has_integer_type() else Fraction(str(node.evaluate_as_rational()))
    operands = [node.get_operand(index) for index in range(node.arity)]
    if symbol == "?" and _symbol(operands[1]) == "%":
        # Storm reads mod(a, b) as `a>=0 ? a%b : a%b+b`, which makes mod(-3, 3) 3 where PRISM has 0.
        return modulo(convert(operands[1].get_operand(0)), convert(operands[1].get_operand(1)))
    # Long sums and disjunctions come as deep trees, and are flattened without recursion.
    while symbol in ("&", "|", "+", "*") and _symbol(operands[0]) == symbol:
        operands[:1] = [operands[0].get_operand(0), operands[0].get_operand(1)]
    converted = list(map(convert, operands))
    if symbol == "=>":
        return ("|", ("!", converted[0]), converted[1])
    if symbol == "-" and len(converted) == 1:
        return ("-", 0, *converted)
    return (symbol, *converted)
