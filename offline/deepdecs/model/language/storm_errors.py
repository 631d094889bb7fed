"""Storm's complaints as one message, with the user's own file, line and names."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterable

import stormpy

from deepdecs.model.language.source import Source, Token
from deepdecs_ros.errors import InputError, suggest

_LANGUAGE = set(
    "true false min max floor ceil round pow mod log func init endinit bool int double const formula label global "  # noqa: SIM905
    "module endmodule rewards endrewards".split()
)


def set_quiet() -> None:
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)


def plain(error: Exception) -> str:
    """Storm's words without the exception's class, the position and the excerpt."""
    text = re.sub(r"^\w+Exception: ", "", str(error)).split(", here:")[0]
    return re.sub(r"Parsing error (at \d+:\d+|in \S+?):\s*|Error in \S+, line \d+: ", "", text).strip()


def declared_names(source: Source) -> set[str]:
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
    return next((t for t in tokens if t.text.isidentifier() and t.text not in known and t.text not in _LANGUAGE), None)


def explain(source: Source, error: Exception, parse_again: Callable[[], object]) -> InputError:
    logged = _log_of(parse_again)
    position = re.search(r"at (\d+):\d+|line (\d+)", str(error)) or re.search(r"line (\d+)|at (\d+):\d+", logged)
    line = int(position[1] or position[2]) if position else 0
    place = source.origins[min(line, len(source.origins)) - 1] if line else source.name
    if reserved := re.search(r"'(\w+)' is a reserved keyword", logged):
        word = reserved[1]
        if word in declared_names(source) and word not in ("endmodule", "module"):
            return InputError(f"{place}: `{word}` is a reserved word; give it another name")
    known = declared_names(source)
    for statement in source.statements:
        for item in statement.items or ([statement] if statement.kind in ("const", "formula", "label") else []):
            token = unknown_name(item.tokens[2 if item.kind == "[" else 0 :], known)
            # An earlier slip can hide a declaration, so only the statement that Storm stopped at is blamed.
            lines = [source.text.count("\n", 0, at) + 1 for at in (item.start, item.end)] if token else []
            if token and (not line or lines[0] <= line <= lines[1]):
                return InputError(
                    f"{source.place(token.start)}: unknown variable {token.text}{suggest(token.text, known)}"
                )
    details = [plain(Exception(text)) for text in re.findall(r"ERROR \(Prism\w+\.cpp:\d+\): (.*)", logged)]
    cause = next((text for text in details if "reserved keyword" not in text), plain(error))
    excerpt = (
        f" in `{source.text.splitlines()[line - 1].strip()[:80]}`" if 0 < line <= len(source.text.splitlines()) else ""
    )
    return InputError(f"{place}: {cause.rstrip('.')}{excerpt}")


def _log_of(action: Callable[[], object]) -> str:
    """Storm writes the real cause of many errors to its log only, which goes to the process's standard output."""
    sys.stdout.flush()
    with tempfile.TemporaryFile() as capture:
        saved = {number: os.dup(number) for number in (1, 2)}
        try:
            for number in saved:
                os.dup2(capture.fileno(), number)
            stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)
            with contextlib.suppress(RuntimeError, ValueError):
                action()
        finally:
            set_quiet()
            for number, copy in saved.items():
                os.dup2(copy, number)
                os.close(copy)
        capture.seek(0)
        return capture.read().decode(errors="replace")
