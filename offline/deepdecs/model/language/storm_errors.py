"""Storm's complaints as one message, with the user's own file, line and names."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterable

import stormpy

from deepdecs.model.language.source import ModelText, Token
from deepdecs_ros.errors import InputError, suggest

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
    """For what PRISM reads and Storm does not."""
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
