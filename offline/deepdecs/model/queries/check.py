"""`deepdecs check`, and property files: PRISM's, with EvoChecker's `//objective` and `//constraint` comments."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from deepdecs.io.files import read_text
from deepdecs.model.exploration.explorer import first_fault
from deepdecs.model.language.expressions import names
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.program import Program
from deepdecs.model.language.source import (
    ModelText,
    Statement,
    Token,
    Value,
    read_source,
    tokenise,
    with_constants,
    without_comments,
)
from deepdecs.model.queries.pctl import Query, parse_query
from deepdecs.model.queries.storm import StormChecker
from deepdecs_ros.errors import InputError

_DIRECTIVE = re.compile(r"^[^\S\n]*//\s*(objective|constraint)\s*,(.*)$", re.IGNORECASE | re.MULTILINE)
_COMMENTED_OUT = re.compile(r'\s*//\s*("\w+"\s*:\s*)?[PRS].*\[')
_MAX_LENGTH = 1_000_000
_CONTINUES = {"&", "|", "=>", "!", "=", ":", "?", "+", "-", "*", "/", "<", "<=", ">", ">=", "["}


class Property(NamedTuple):
    """One query of a file, with the named properties that it uses written out."""

    text: str
    place: str
    name: str = ""
    #: Each is ("objective", "max" or "min", None), or ("constraint", "max" or "min", its limit).
    directives: tuple[tuple[str, str, float | None], ...] = ()


def read_properties(path: Path, model: ModelText) -> tuple[ModelText, list[Property]]:
    """The model with the file's labels, formulas and constants added to it, and the file's properties."""
    file = ModelText.of(str(path), read_text(path))
    properties: list[Property] = []
    previous_end = 0
    for statement in _split(file.text):
        place, words = file.place(statement.start), statement.words
        if statement.kind in ("label", "formula", "const"):
            model = _with_declaration(model, statement, place)
            continue
        named = words[1:2] == [":"] and words[0].startswith('"')
        start = statement.tokens[2].start if named and len(words) > 2 else statement.start
        text = " ".join(without_comments(file.text[start : statement.end]).split()).rstrip(" ;")
        earlier = {f'"{one.name}"': one.text for one in properties if one.name and one.name not in model.named("label")}
        comments = _DIRECTIVE.finditer(file.text, previous_end, statement.start)
        # A comment above a property that was commented out belongs to that one.
        live = [comment for comment in comments if not _COMMENTED_OUT.match(file.text, comment.end())]
        directives = tuple(_directive(comment, file.place(comment.end())) for comment in live)
        properties.append(
            Property(_written_out(text, earlier, place), place, words[0][1:-1] if named else "", directives)
        )
        previous_end = statement.end
    if not properties:
        raise InputError(f"{path}: holds no property")
    return model, properties


def _with_declaration(model: ModelText, statement: Statement, place: str) -> ModelText:
    words = [word for word in statement.words if word != ";"]
    same = model.named(statement.kind).get(statement.name)
    if same is None:
        return model.extended(" ".join(words) + ";", place)
    if same.words[:-1] != words:
        raise InputError(f"{place}: {statement.name} is declared differently in the model")
    return model


def _written_out(text: str, named: dict[str, str], place: str) -> str:
    """Replaces each quoted name by its property, unless it is a reward structure's."""
    text = re.sub(r'(\bR ?\{ ?)?"[^"]*"', lambda use: f"({named[use[0]]})" if use[0] in named else use[0], text)
    if len(text) > _MAX_LENGTH:
        raise InputError(f"{place}: the property is past the limit of {_MAX_LENGTH:,} characters")
    return text


def _split(text: str) -> list[Statement]:
    """A property ends at a semicolon, or at a line end where it is complete."""
    tokens, statements, depth = tokenise(text), [], 0
    current: list[Token] = []
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        current.append(token)
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        line_ends = following is not None and "\n" in text[token.end : following.start] and depth <= 0
        open_ended = token.text in _CONTINUES or (following is not None and following.text in _CONTINUES - {"!"})
        if token.text == ";" or following is None or (line_ends and not open_ended):
            if current[0].text != ";":
                statements.append(Statement(tuple(current)))
            current, depth = [], 0
    return statements


def _directive(comment: re.Match[str], place: str) -> tuple[str, str, float | None]:
    """EvoChecker's `//objective, max` or `//constraint, min, 0.9`."""
    kind, (direction, *limit) = comment[1].lower(), [part.strip().lower() for part in comment[2].split(",")]
    try:
        if direction in ("max", "min") and len(limit) == (kind == "constraint"):
            return kind, direction, float(limit[0]) if limit else None
    except ValueError:
        pass
    raise InputError(f"{place}: expected `//objective, max|min` or `//constraint, max|min, LIMIT`")


def check(
    model: Path | str, queries: Sequence[str | Path], *, constants: Mapping[str, Value] | None = None
) -> list[float | bool]:
    """A value for each query, or for each property of a query that is a file. A threshold query gives its truth."""
    source, wanted = read_source(Path(model)), []
    for query in queries:
        if _is_file(query):
            source, found = read_properties(Path(query), source)
            wanted += found
        else:
            wanted.append(Property(str(query), ""))
    program = parse_program(with_constants(source, constants or {}))
    parsed = [parse_query(program, entry.text, entry.place) for entry in wanted]
    rewards = sorted({name for query in parsed for name in query.rewards})
    try:
        missing = _parameters_in_use(program, parsed, rewards)
        if missing:
            raise InputError(f"{model}: no value for {', '.join(missing)}; give --const {missing[0]}=VALUE")
        fault = first_fault(program, rewards, several_starts=True)
        if fault:
            raise InputError(fault.message)
        checker, unused = StormChecker(program, parsed), dict.fromkeys(program.parameters, 0)
        return [checker.value(unused, query) for query in parsed]
    except RecursionError:
        raise InputError(f"{model}: an expression is nested too deeply") from None


def _is_file(query: str | Path) -> bool:
    """Text with none of a query's marks is taken for a file's name, so that a missing file is reported as such."""
    return isinstance(query, Path) or os.path.isfile(query) or set(query).isdisjoint('[(=<>"')


def _parameters_in_use(program: Program, queries: Sequence[Query], rewards: Sequence[str]) -> list[str]:
    expressions = [program.initial_condition, *(query.formula for query in queries)]
    expressions += [part for command in program.commands for part in command.expressions]
    expressions += [part for one in program.variables.values() for part in (one.low, one.high, one.initial)]
    expressions += [part for name in rewards for item in program.rewards[name] for part in (item.guard, item.value)]
    used = names(*map(program.resolve, expressions))
    return [name for name in program.parameters if name in used]
