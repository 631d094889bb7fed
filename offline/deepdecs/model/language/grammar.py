"""Reading one expression from its words, with PRISM's precedence.

Storm parses a model's commands. This reads what stormpy does not show: formulas, labels, rewards and queries.
"""

import re
from collections.abc import Sequence
from fractions import Fraction

from deepdecs.model.language.expressions import Expression, modulo
from deepdecs.model.language.source import NUMBER, read_number
from deepdecs_ros.errors import InputError

#: How tightly each operator binds. `?` is looser than all of them.
BINDING = {
    "=>": 1, "<=>": 2, "|": 3, "&": 4, "!": 5, "=": 6, "!=": 6, "<": 7, "<=": 7, ">": 7, ">=": 7,
    "+": 8, "-": 8, "*": 9, "/": 9, "^": 10, "%": 10,
}  # fmt: skip
#: How many operands each function takes; None for any number.
FUNCTIONS = {"min": None, "max": None, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
_ANY_NUMBER_OF_OPERANDS = ("&", "|", "+", "*")
_GROUPING_FROM_THE_RIGHT = ("=>", "^")


class ExpressionReader:
    """A reader by precedence climbing. Subclasses add kinds of operand, and say what names and operators mean."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words, self._at = words, 0

    def whole(self) -> Expression:
        """The expression that all the words make. Raises InputError, without a place."""
        expression = self.expression()
        if self.peek():
            raise InputError(f"`{self.peek()}` is not expected after `{self._words[self._at - 1]}`")
        return expression

    def expression(self) -> Expression:
        """As much as is one expression, from here on."""
        test = self.operation(1)
        if not self.accept("?"):
            return test
        if_true = self.expression()
        self.expect(":")
        return self.apply("?", test, if_true, self.expression())

    def operation(self, loosest: int) -> Expression:
        """An operand, and all that follows it by operators that bind at least as tightly as `loosest`."""
        left = self.operand()
        while self.peek() != "!" and BINDING.get(self.peek(), 0) >= loosest:
            symbol = self.take()
            right_side = BINDING[symbol] + (symbol not in _GROUPING_FROM_THE_RIGHT)
            operands = [left, self.operation(right_side)]
            while symbol in _ANY_NUMBER_OF_OPERANDS and self.accept(symbol):
                operands.append(self.operation(right_side))
            left = self._binary(symbol, operands)
        return left

    def operand(self) -> Expression:
        """A literal, a name, a call, an expression in brackets, or one of those after `!` or `-`."""
        word = self.take()
        if word == "(":
            return self.bracketed()
        if word == "!":
            return self.apply("!", self.operation(BINDING["!"]))
        if word in ("-", "+"):
            return self.apply(word, 0, self.operand())
        if word in ("true", "false"):
            return word == "true"
        if re.fullmatch(NUMBER, word):
            return read_number(word)
        if word in FUNCTIONS and self.accept("("):
            return self._call(word)
        if word.isidentifier():
            return self.name(word)
        raise InputError(f"expected an expression, and found {f'`{word}`' if word else 'the end'}")

    def bracketed(self) -> Expression:
        """What follows a `(`, up to its `)`."""
        inner = self.expression()
        self.expect(")")
        return inner

    def name(self, word: str) -> Expression:
        """What a name stands for."""
        return word

    def apply(self, symbol: str, *operands: Expression) -> Expression:
        """What an operator makes of its operands."""
        return (symbol, *operands)

    def peek(self, ahead: int = 0) -> str:
        """A word that is still to be read, or "" past the end."""
        return self._words[self._at + ahead] if self._at + ahead < len(self._words) else ""

    def take(self) -> str:
        """Read the next word."""
        word = self.peek()
        self._at += 1
        return word

    def accept(self, word: str) -> bool:
        """Read the next word if it is this one."""
        return self.peek() == word and bool(self.take())

    def expect(self, word: str) -> None:
        """Read the next word, which must be this one."""
        if self.accept(word):
            return
        opening = {")": "(", "]": "[", "}": "{"}.get(word)
        if opening and not self.peek():
            raise InputError(f"a `{opening}` is not closed")
        raise InputError(f"expected `{word}`, and found {f'`{self.peek()}`' if self.peek() else 'the end'}")

    def _binary(self, symbol: str, operands: list[Expression]) -> Expression:
        if symbol == "=>":
            return self.apply("|", self.apply("!", operands[0]), operands[1])
        if symbol == "%":
            return self._function("mod", operands)
        return self.apply({"<=>": "=", "^": "pow"}.get(symbol, symbol), *operands)

    def _call(self, function: str) -> Expression:
        operands = [self.expression()]
        while self.accept(","):
            operands.append(self.expression())
        self.expect(")")
        if FUNCTIONS[function] not in (None, len(operands)):
            raise InputError(f"`{function}` takes {FUNCTIONS[function]} operands, not {len(operands)}")
        return self._function(function, operands)

    def _function(self, function: str, operands: list[Expression]) -> Expression:
        if function == "mod":
            # Through `apply` first, which may check that they are numbers.
            symbol, *expanded = modulo(*(self.apply("+", operand, 0) for operand in operands))
            return self.apply(symbol, *expanded)
        if function == "round":
            return self.apply("floor", self.apply("+", operands[0], Fraction(1, 2)))
        if function in ("min", "max") and len(operands) == 1:
            operands = operands * 2
        return self.apply(function, *operands)
