"""Property files: PRISM's, with EvoChecker's `//objective` and `//constraint` comments."""

import re
from pathlib import Path
from typing import NamedTuple

from deepdecs.files.text import read_text
from deepdecs.model.language.source import Source, Statement, Token, tokenise
from deepdecs_ros.errors import InputError

_DIRECTIVE = re.compile(r"^[^\S\n]*//\s*(objective|constraint)\s*,(.*)$", re.IGNORECASE | re.MULTILINE)
_CONTINUES = {"&", "|", "=>", "!", "=", ":", "?", "+", "-", "*", "/", "<", "<=", ">", ">=", "["}


class Property(NamedTuple):
    text: str
    place: str
    name: str = ""
    #: Each is ("objective", "max" or "min", None), or ("constraint", "max" or "min", its limit).
    directives: tuple[tuple[str, str, float | None], ...] = ()


def read_properties(path: Path, model: Source) -> tuple[Source, list[Property]]:
    """The model with the file's labels, formulas and constants added to it, and the file's properties."""
    file = Source.of(str(path), read_text(path))
    properties, previous_end = [], 0
    for statement in _split(file.text):
        place, words = file.place(statement.start), statement.words
        if statement.kind in ("label", "formula", "const"):
            text = " ".join(words).rstrip(" ;") + ";"
            same = model.named(statement.kind).get(statement.name)
            if same is None:
                model = model.extended(text, place)
            elif same.words[:-1] != [word for word in words if word != ";"]:
                raise InputError(f"{place}: {statement.name} is declared differently in the model")
            continue
        named = words[1:2] == [":"] and words[0].startswith('"')
        start = statement.tokens[2].start if named and len(words) > 2 else statement.start
        text = " ".join(re.sub("//.*", "", file.text[start : statement.end]).split()).rstrip(" ;")
        comments = list(_DIRECTIVE.finditer(file.text, previous_end, statement.start))
        # A comment above a property that was commented out belongs to that one.
        live = [c for c in comments if not re.match(r"\s*//\s*(\"\w+\"\s*:\s*)?[PRS].*\[", file.text[c.end() :])]
        directives = tuple(_directive(comment, file.place(comment.end())) for comment in live)
        properties.append(Property(text, place, words[0][1:-1] if named else "", directives))
        previous_end = statement.end
    if not properties:
        raise InputError(f"{path}: holds no property")
    return model, properties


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
    kind, (direction, *limit) = comment[1].lower(), [part.strip().lower() for part in comment[2].split(",")]
    try:
        if direction in ("max", "min") and len(limit) == (kind == "constraint"):
            return kind, direction, float(limit[0]) if limit else None
    except ValueError:
        pass
    raise InputError(f"{place}: expected `//objective, max|min` or `//constraint, max|min, LIMIT`")
