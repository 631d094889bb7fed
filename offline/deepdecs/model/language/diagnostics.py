"""Errors that can be found without exploring, by us or by Storm's parser, with the user's own file and line."""

import contextlib
import functools
import itertools
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator

import stormpy

from deepdecs.model.language.expressions import (
    Expression,
    is_literal,
    names,
    undefined_when,
)
from deepdecs.model.language.program import NO_VALUE_CAUSE, Program
from deepdecs.model.language.source import CLOSERS, NUMBER, ModelText, Statement, Token, read_number
from deepdecs_ros.errors import InputError, suggest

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
            if item.kind == "[" and {("->", "["), ("+", "[")} & set(itertools.pairwise(item.words)):
                raise InputError(
                    f"{source.place(item.start)}: interval probabilities such as [0.1,0.2] are not supported; "
                    "write a `const double` in their place, and search its --range with `synthesise`"
                )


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


_LANGUAGE = set(
    "true false min max floor ceil round pow mod log func init endinit bool int double const formula label global "  # noqa: SIM905
    "module endmodule rewards endrewards".split()
)


def set_quiet() -> None:
    """Stop Storm's log, which would go to standard output among the results."""
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)


def plain(error: Exception) -> str:
    """Storm's words without the exception's class, the position and the excerpt."""
    text = re.sub(r"^\w+Exception: ", "", str(error)).split(", here:")[0]
    return re.sub(r"Parsing error (at \d+:\d+|in \S+?):\s*|Error in \S+, line \d+: ", "", text).strip()


def declared_names(source: ModelText) -> set[str]:
    """The constants, formulas and variables, found without parsing, since the text may not parse."""
    found = set()
    for statement in source.statements:
        if statement.kind in ("const", "formula", "global"):
            found.add(statement.name)
        elif statement.kind == "module" and "=" in statement.words[2:3]:
            found.update(statement.words[4:])
        elif statement.kind == "module":
            found.update(item.name for item in statement.items if item.kind != "[")
    return found


def unknown_name(tokens: Iterable[Token], known: set[str]) -> Token | None:
    """The first name that is neither known nor a word of the language."""
    return next((t for t in tokens if t.text.isidentifier() and t.text not in known and t.text not in _LANGUAGE), None)


def explain(source: ModelText, error: Exception, parse_again: Callable[[], object]) -> InputError:
    """The error for a text that Storm refused. `parse_again` repeats the failure, this time with Storm's log on."""
    logged = _log_of(parse_again)
    position = re.search(r"at (\d+):\d+|line (\d+)", str(error)) or re.search(r"line (\d+)|at (\d+):\d+", logged)
    line = min(int(position[1] or position[2]), len(source.origins)) if position else 0
    place = source.origins[line - 1] if line else source.name
    known = declared_names(source)
    reserved = re.search(r"'(\w+)' is a reserved keyword", logged)
    if reserved and reserved[1] in known - {"endmodule", "module"}:
        return InputError(f"{place}: `{reserved[1]}` is a reserved word; give it another name")
    token = _unknown_name_near(source, line, known)
    if token:
        return InputError(f"{source.place(token.start)}: unknown variable {token.text}{suggest(token.text, known)}")
    details = [plain(Exception(text)) for text in re.findall(r"ERROR \(Prism\w+\.cpp:\d+\): (.*)", logged)]
    cause = next((text for text in details if "reserved keyword" not in text), plain(error))
    cause = re.sub(r"expecting .*<(expect_operator|alternative)>.*", "something is missing", cause)
    cause = re.sub(r"expecting <([a-z ]+)>$", r"expected: \1", cause)
    written = source.text.split("\n")[line - 1].strip() if line else ""
    excerpt = f" in `{written[:80]}`" if written else ""
    return InputError(f"{place}: {cause.rstrip('.')}{excerpt}{_hint(written)}")


def _unknown_name_near(source: ModelText, line: int, known: set[str]) -> Token | None:
    """An earlier slip can hide a declaration, so only the statement that Storm stopped at is blamed, if it says."""
    for statement in source.statements:
        for item in statement.items or ([statement] if statement.kind in ("const", "formula", "label") else []):
            after_action = 2 if item.kind == "[" else 0
            token = unknown_name(item.tokens[after_action:], known)
            if token and (not line or source.line(item.start) <= line <= source.line(item.end)):
                return token
    return None


def _hint(written: str) -> str:
    """A hint for syntax that PRISM accepts and Storm does not."""
    if "<=>" in written:
        return "; in a model, write `(a) = (b)` for `a <=> b`"
    return "; in a model, write `!(x=1)` for `!x=1`" if re.search(r"! *\w+ *[=<>]", written) else ""


def _log_of(action: Callable[[], object]) -> str:
    """Storm writes the real cause of many errors to its log only, which goes to the process's standard output."""
    sys.stdout.flush()
    with tempfile.TemporaryFile() as capture:
        saved = {number: os.dup(number) for number in (1, 2)}
        try:
            for number in saved:
                os.dup2(capture.fileno(), number)
            stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)
            with contextlib.suppress(RuntimeError, ValueError, IndexError):
                action()
        finally:
            set_quiet()
            for number, copy in saved.items():
                os.dup2(copy, number)
                os.close(copy)
        capture.seek(0)
        return capture.read().decode(errors="replace")
