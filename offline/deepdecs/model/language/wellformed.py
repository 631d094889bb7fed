"""What can be refused without exploring: before Storm sees the text, and once it has been read."""

import functools
import re
from collections.abc import Iterator

from deepdecs.model.language.expressions import (
    Expression,
    is_literal,
    names,
    undefined_when,
)
from deepdecs.model.language.grammar import read_number
from deepdecs.model.language.program import NO_VALUE_CAUSE, Program
from deepdecs.model.language.source import CLOSERS, NUMBER, ModelText, Statement
from deepdecs_ros.errors import InputError

# Storm's parser recurses, and past these it would run out of stack.
_MAX_NESTING, _MAX_OPERATORS = 200, 20_000
_MAX_FORMULA_WORDS = 1_000_000


def check_text(source: ModelText) -> None:
    """Refuse what Storm's parser would misread, or would not survive."""
    _check_formula_sizes(source)
    for statement in source.statements:
        _check_closer(statement, source)
        for item in statement.items or [statement]:
            _check_size(item, source)
            _check_implications(item, source)


def _check_closer(statement: Statement, source: ModelText) -> None:
    """Storm reads `endmoduleinit` as two words, and would then see other blocks than we do."""
    closer = CLOSERS.get(statement.kind)
    for word, start in statement.tokens:
        if closer and word != closer and word.startswith(closer):
            raise InputError(f"{source.place(start)}: put a space after `{closer}` in `{word[:40]}`")


def _check_size(statement: Statement, source: ModelText) -> None:
    """Refuse a number or an expression on which Storm's parser would hang or crash."""
    depth = 0
    try:
        for word, _ in statement.tokens:
            if word == "(":
                depth += 1
                if depth > _MAX_NESTING:
                    raise InputError(f"past the limit of {_MAX_NESTING} brackets within each other")
            elif word == ")":
                depth -= 1
            elif len(word) > 3 and word[0] in ".0123456789" and re.fullmatch(NUMBER, word):
                read_number(word)
        if statement.kind != "[" and len(statement.tokens) > 2 * _MAX_OPERATORS:
            raise InputError(f"past the limit of {_MAX_OPERATORS:,} operators in an expression")
    except InputError as error:
        raise InputError(f"{source.place(statement.start)}: {error}") from None


def _check_implications(statement: Statement, source: ModelText) -> None:
    """PRISM groups `a => b => c` from the right, and Storm from the left."""
    implying = [False]  # for each open bracket, whether a `=>` is still open within it
    for word, start in statement.tokens:
        if word == "=>" and implying[-1]:
            raise InputError(f"{source.place(start)}: tools differ on `a => b => c`; write `a => (b => c)`")
        if word == "(":
            implying.append(False)
        elif word == ")" and len(implying) > 1:
            implying.pop()
        elif word in ("=>", "?", ":", ",", "->"):
            implying[-1] = word == "=>"


def _check_formula_sizes(source: ModelText) -> None:
    """Formulas that each use the one before twice over would fill the memory when written out."""
    formulas = source.named("formula")

    @functools.cache
    def size(name: str) -> int:
        return sum(size(word) if word in formulas else 1 for word in formulas[name].right_side)

    for name, statement in formulas.items():
        try:
            too_long = size(name) > _MAX_FORMULA_WORDS
        except RecursionError:
            raise InputError(f"{source.place(statement.start)}: the formula {name} uses itself") from None
        if too_long:
            raise InputError(
                f"{source.place(statement.start)}: {name} grows past the limit of {_MAX_FORMULA_WORDS:,} words"
            )


def check_values(program: Program) -> None:
    """Refuse what is wrong in every state. Exploring finds what is wrong in some."""
    source, declarations = program.source, program.source.named("const")
    for name, value in program.constant_values.items():
        if not is_literal(value) and (not names(value) or undefined_when(value) is True):
            # A constant that only inherits the fault is not the one to blame.
            inherited = any(not is_literal(program.resolve(other)) for other in names(program.constants[name]))
            if not inherited or names(value):
                raise InputError(f"{source.place(declarations[name].start)}: {NO_VALUE_CAUSE} in {name}")
        elif is_literal(value) and value != int(value) and "double" not in declarations[name].words[:2]:
            raise InputError(f"{source.place(declarations[name].start)}: the integer {name} is {value}")
    for expression, place in _placed_expressions(program):
        if undefined_when(expression) is True:
            raise InputError(f"{place}: {NO_VALUE_CAUSE}")
    for command in program.commands:
        for probability, _ in command.updates:
            if is_literal(probability) and probability < 0:
                raise InputError(f"{command.place}: a probability outside 0..1 ({probability})")


def _placed_expressions(program: Program) -> Iterator[tuple[Expression, str]]:
    yield from program.formulas.values()
    yield from program.labels.values()
    for command in program.commands:
        yield from ((expression, command.place) for expression in command.expressions if isinstance(expression, tuple))
    for items in program.rewards.values():
        yield from ((expression, item.place) for item in items for expression in (item.guard, item.value))
