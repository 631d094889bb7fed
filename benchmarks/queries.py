"""`check` against the expectations in PRISM's own tests.

PRISM_TESTS names the folder `prism-tests` of github.com/prismmodelchecker/prism.
"""

import collections
import math
import multiprocessing
import os
import re
import sys
from collections.abc import Iterator
from fractions import Fraction
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from benchmarks.workbench import Figure, Unavailable
from deepdecs import InputError, check

#: PRISM expects an error for some queries that have a value, because it does not support them. Those are "answered".
FAILURES = ("traceback", "killed", "wrong")
OUTCOMES = ("met", "refused", "answered", *FAILURES)
_PATIENCE_SECONDS = 120
_TOLERANCE = 1e-5  # PRISM's own, since many of its expectations are rounded
_RESULT = re.compile(r"//\s*RESULT\s*(?:\(([^)]*)\))?\s*:\s*(\S+)")
_DECLARATION = re.compile(r"(const|label|formula)\b")


class Expectation(NamedTuple):
    """One `// RESULT` comment of a property file."""

    model: Path
    place: str
    properties: str  # a property file whose last property is the one in question
    constants: dict[str, str]
    result: bool | float | None  # None where PRISM expects an error


def prisms_tests(folder: Path) -> Iterator[Figure]:
    if not os.environ.get("PRISM_TESTS"):
        raise Unavailable("set PRISM_TESTS to PRISM's folder prism-tests")
    counts: collections.Counter[str] = collections.Counter()
    for expectation in _expectations(Path(os.environ["PRISM_TESTS"])):
        outcome, detail = _outcome(expectation, folder)
        counts[outcome] += 1
        if outcome != "met":
            print(f"{outcome}\t{expectation.place}\t{detail}", file=sys.stderr)
    if not counts:
        raise Unavailable("PRISM_TESTS holds no test of a DTMC")
    yield Figure(
        f"{counts.total()} expectations of PRISM's DTMC tests",
        ", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES),
        "no traceback, none killed, none wrong",
        not any(counts[outcome] for outcome in FAILURES),
    )


def _expectations(tests: Path) -> Iterator[Expectation]:
    """Of every DTMC but those with intervals for probabilities, which are another kind of model."""
    for model in sorted([*tests.rglob("*.pm"), *tests.rglob("*.prism")]):
        text = re.sub("//.*", "", model.read_text(errors="replace"))
        if re.search(r"\b(dtmc|probabilistic)\b", text) and not re.search(r"(->|\+)\s*\[", text):
            for properties in sorted(model.parent.glob(f"{model.name}*.props")):
                yield from _expectations_in(model, properties)


def _expectations_in(model: Path, properties: Path) -> Iterator[Expectation]:
    """Each `// RESULT (constants): value` comment is about the next property."""
    entries: list[tuple[int, str, list[tuple[str, str]]]] = []
    declarations, results = [], []
    for number, line in enumerate(properties.read_text(errors="replace").splitlines(), 1):
        results += _RESULT.findall(line)
        if re.match(r"\s*//\s*[PRS].*\[", line) and not _RESULT.search(line):
            results = []  # their property is commented out
        for statement in filter(None, map(str.strip, line.partition("//")[0].split(";"))):
            if _DECLARATION.match(statement):
                declarations.append(statement)
            else:
                entries.append((number, statement, results))
                results = []
    named = {match[1]: text for _, text, _ in entries if (match := re.match(r'("\w+")\s*:', text))}
    defaults = _constants_of_first_run(model, properties)
    for number, text, stated in entries:
        needed = [other for name, other in named.items() if name in text and other != text]
        file = "".join(f"{statement};\n" for statement in (*declarations, *needed, text))
        for given, result in stated:
            try:
                value = _value(result)
            except ValueError:
                continue  # a function of parameters, a range, or `?`
            yield Expectation(model, f"{properties.name}:{number}", file, defaults | _pairs(given), value)


def _constants_of_first_run(model: Path, properties: Path) -> dict[str, str]:
    files = [path.with_name(f"{path.name}.args") for path in (model, properties)]
    options = [re.search(r"(?m)^[^#\n]*-const\s+(\S+)", file.read_text()) for file in files if file.exists()]
    return _pairs(",".join(option[1] for option in options if option))


def _pairs(text: str) -> dict[str, str]:
    return dict(re.findall(r"(\w+)\s*=\s*([^,\s]+)", text))


def _value(text: str) -> bool | float | None:
    if text.startswith("Error"):
        return None
    words: dict[str, bool | float] = {"true": True, "false": False, "Infinity": math.inf, "Inf": math.inf}
    return words[text] if text in words else float(Fraction(text.lstrip("~")))


def _outcome(expectation: Expectation, folder: Path) -> tuple[str, str]:
    """In a process of its own, which native code may kill."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_try, args=(expectation, folder, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(_PATIENCE_SECONDS) else ("killed", "it took too long")
    except EOFError:
        return "killed", "by a signal"
    finally:
        process.kill()
        process.join()


def _try(expectation: Expectation, folder: Path, sender: Connection) -> None:
    path, expected = folder / "one.props", expectation.result
    path.write_text(expectation.properties, encoding="utf-8")
    try:
        value = check(expectation.model, [path], constants=expectation.constants)[-1]
    except InputError as error:
        sender.send(("met" if expected is None else "refused", str(error).replace("\n", " ")))
    except Exception as error:
        sender.send(("traceback", repr(error)))
    else:
        if expected is None:
            sender.send(("answered", f"{value}, and PRISM expects an error"))
            return
        same_type = isinstance(value, bool) == isinstance(expected, bool)
        agrees = same_type and math.isclose(value, expected, rel_tol=_TOLERANCE)
        sender.send(("met" if agrees else "wrong", f"{value}, and PRISM expects {expected}"))


BENCHMARKS = [prisms_tests]
