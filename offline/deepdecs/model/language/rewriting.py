"""A model's text for Storm, where the user's own would kill it or be misread.

Storm works out constant parts of an expression at once, even in a branch that is never taken, and a division by zero
then ends the process. Its `mod` differs from PRISM's for negative numbers, and it has none in exact arithmetic. It
compares in floating point even then, so that `3*0.1 <= 0.3` is false to it.
"""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction

from deepdecs.model.language.expressions import (
    COMPARISONS,
    Expression,
    affine_form,
    fold,
    is_literal,
    names,
    parts,
    substitute,
    to_text,
)
from deepdecs.model.language.program import GuardedCommand, Program, Variable
from deepdecs.model.language.source import NUMBER, ModelText, tokenise

_UNSAFE_WORDS = {"mod", "%", "pow", "^", "log", "func"}


def is_safe_for_storm(program: Program) -> bool:
    """Whether every division is plainly by something other than zero, and no other operation can go wrong."""
    if program.compares_fractions or has_hard_init_block(program):
        return False
    words = [token.text for token in tokenise(program.source.text)]
    renames = any(block.words[2] == "=" for block in program.source.named("module").values())
    nonzero = (
        set() if renames else {name for name, value in program.constant_values.items() if is_literal(value) and value}
    )
    divisors = {after for word, after in itertools.pairwise(words) if word == "/"}
    safe = all(word in nonzero or (re.fullmatch(NUMBER, word) and float(word)) for word in divisors)
    return safe and _UNSAFE_WORDS.isdisjoint(words) and program.rewards.keys() <= program.source.named("rewards").keys()


def has_hard_init_block(program: Program) -> bool:
    """Storm gives the block to an SMT solver, which may never finish unless it is linear."""
    for symbol, *operands in parts(program.resolve(program.initial_condition)):
        if symbol in ("/", "pow", "log", "floor", "ceil") or (
            symbol == "*" and sum(not is_literal(one) for one in operands) > 1
        ):
            return True
    return False


def rewritten_for_storm(
    program: Program, parameters: Mapping[str, Expression], rewards: Collection[str], starts: Sequence[tuple] = ()
) -> ModelText:
    """The same chain with these values of the parameters and only these rewards, and no operation that can fail.

    Where the original has no value, this one has some value: exploring the model is what finds such a fault.
    Any `starts` are listed in place of the init block's condition.
    """
    writer = _Writer(program, parameters)
    lines = ["dtmc"]
    lines += [f"global {writer.variable(one)}" for one in program.variables.values() if not one.module]
    for module, commands in program.modules.items():
        lines.append(f"module {module}")
        lines += [writer.variable(one) for one in program.variables.values() if one.module == module]
        lines += [*map(writer.command, commands), "endmodule"]
    if starts:
        each = [fold("&", *(("=", *pair) for pair in zip(program.variables, state, strict=True))) for state in starts]
        lines.append(f"init {to_text(fold('|', *each))} endinit")
    elif program.initial_condition is not None:
        lines.append(f"init {writer.text(program.initial_condition)} endinit")
    for name in sorted(rewards):
        lines.append(f'rewards "{name}"' if name else "rewards")
        for item in program.rewards[name]:
            action = "" if item.action is None else f"[{item.action}] "
            lines.append(f"{action}({writer.text(item.guard)}) : {writer.text(item.value)};")
        lines.append("endrewards")
    return ModelText(program.source.name, "\n".join(lines), (program.source.name,) * len(lines))


class _Writer:
    def __init__(self, program: Program, parameters: Mapping[str, Expression]) -> None:
        self._variables = program.variables
        constants = {name: substitute(value, parameters) for name, value in program.constant_values.items()}
        self._values = {**constants, **parameters}

    def text(self, expression: Expression) -> str:
        return to_text(_total(substitute(expression, self._values)))

    def variable(self, variable: Variable) -> str:
        low, high = self._value_for(variable, variable.low), self._value_for(variable, variable.high)
        initial = "" if variable.initial is None else f" init {self._value_for(variable, variable.initial)}"
        return f"{variable.name} : {'bool' if variable.boolean else f'[{low}..{high}]'}{initial};"

    def command(self, command: GuardedCommand) -> str:
        updates = []
        for probability, assignments in command.updates:
            changes = [f"({name}'={self._value_for(self._variables[name], value)})" for name, value in assignments]
            updates.append(f"({self.text(probability)}) : {' & '.join(changes) or 'true'}")
        return f"[{command.action}] {self.text(command.guard)} -> {' + '.join(updates)};"

    def _value_for(self, variable: Variable, value: Expression) -> str:
        """Storm assigns to an integer only what it can see to be one."""
        return self.text(value if variable.boolean else ("floor", value))


def _total(expression: Expression) -> Expression:
    """With a divisor of 1 in place of 0, and 0 in place of any constant part that has no value.

    Comparisons are put in whole numbers.
    """
    if not isinstance(expression, tuple):
        return expression
    symbol, *operands = expression[0], *map(_total, expression[1:])
    if symbol == "/":
        operands[1] = fold("?", fold("=", operands[1], 0), 1, operands[1])
    elif symbol == "pow":
        base, exponent = operands
        operands[0] = fold("?", fold("&", fold("=", base, 0), fold("<", exponent, 0)), 1, base)
    elif symbol in (*COMPARISONS, "floor", "ceil"):
        symbol, *operands = _in_whole_numbers(symbol, operands)
    folded = substitute((symbol, *operands), {})
    return folded if is_literal(folded) or names(folded) else 0


def _in_whole_numbers(symbol: str, operands: list[Expression]) -> tuple:
    """A comparison or a rounding of affine expressions, with the fractions multiplied out. Any other stays as it is."""
    form = affine_form(("-", *operands) if symbol in COMPARISONS else operands[0])
    if form is None or all(coefficient.denominator == 1 for coefficient in form.values()):
        return (symbol, *operands)
    constant = form.pop("", Fraction(0))
    scale = math.lcm(*(coefficient.denominator for coefficient in form.values()))
    whole = fold("+", *(("*", int(coefficient * scale), name) for name, coefficient in form.items()))
    # `whole` is an integer, so all that matters of the constant is the two integers between which it lies.
    offset = constant * scale
    offset = offset if offset.denominator == 1 else math.floor(offset) + Fraction(1, 2)
    if symbol in COMPARISONS:
        return (symbol, whole, -offset)
    return (symbol, ("/", ("+", whole, offset), scale))
