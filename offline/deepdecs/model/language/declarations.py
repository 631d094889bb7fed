"""Reading a model file: EvoChecker's `evolve` declarations, and values and ranges that the user gives."""

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path

from deepdecs.io.text import read_text
from deepdecs.model.language.expressions import to_text
from deepdecs.model.language.grammar import read_number
from deepdecs.model.language.source import NUMBER, Domain, Edit, ModelText, Statement, tokenise
from deepdecs_ros.errors import InputError, suggest

Value = bool | int | float | str
_NUMBER = rf"[+-]?{NUMBER}"
_RANGE = re.compile(rf"\[({_NUMBER})\.\.({_NUMBER})\]")


def read_source(path: Path) -> ModelText:
    """The model as plain PRISM, in which each `evolve` has become an undefined constant with its domain."""
    source = ModelText.of(str(path), read_text(path))
    edits: list[Edit] = []
    domains: dict[str, Domain] = {}
    distributions = []
    for statement in source.statements:
        if statement.kind != "evolve":
            continue
        kind, name, declared = _read_evolve(statement, source.place(statement.start))
        domains |= declared
        text = " ".join(f"const {'double' if kind == 'distribution' else kind} {member};" for member in declared)
        edits.append(Edit(statement.start, statement.end, text))
        if kind == "distribution":
            # Each bare use of a distribution stands for its next member.
            uses = [token for token in tokenise(source.text) if token.text == name and token not in statement.tokens]
            edits += [Edit(use.start, use.end, member) for use, member in zip(uses, itertools.cycle(declared))]
            distributions.append(tuple(declared))
    return dataclasses.replace(source.edited(edits), domains=domains, distributions=tuple(distributions))


def _read_evolve(statement: Statement, place: str) -> tuple[str, str, dict[str, Domain]]:
    """The declaration's type and name, and the domain of each parameter that it declares."""
    kind, name, *rest = [word for word in statement.words[1:] if word not in ("param", "const")] + ["", ""]
    tail = "".join(rest).rstrip(";")
    if kind == "module":
        raise InputError(f"{place}: `evolve module` is not supported; select among modules with an `evolve int`")
    ranges = [Domain(float(low), float(high)) for low, high in _RANGE.findall(tail)]
    if not all(-math.inf < domain.low <= domain.high < math.inf for domain in ranges):
        raise InputError(f"{place}: the range of {name} is empty or endless")
    if kind == "bool" and not tail:
        return kind, name, {name: Domain(0, 1)}
    if kind in ("int", "double") and _RANGE.fullmatch(tail):
        return kind, name, {name: ranges[0]}
    if kind in ("int", "double") and re.fullmatch(rf"\{{{_NUMBER}(,{_NUMBER})*\}}", tail):
        values = sorted(set(map(float, tail[1:-1].split(","))))
        return kind, name, {name: Domain(values[0], values[-1], tuple(values))}
    size = re.fullmatch(r"\[([1-9]\d{0,2})\]", _RANGE.sub("", tail))
    if kind == "distribution" and size and len(ranges) in (0, int(size[1])):
        members = ranges or [Domain(0, 1)] * int(size[1])
        return kind, name, {f"{name}{number}": domain for number, domain in enumerate(members, 1)}
    raise InputError(f"{place}: expected `evolve int|double NAME [LOW..HIGH];` or `evolve distribution NAME [SIZE];`")


def with_constants(source: ModelText, values: Mapping[str, Value]) -> ModelText:
    """Give undefined constants their values."""
    edits = []
    for name, value in values.items():
        statement = _undefined(source, name)
        kind = statement.words[1] if statement.words[1] in ("bool", "double") else "int"
        text = _literal(value, kind)
        if text is None:
            raise InputError(f"{source.place(statement.start)}: {name} is of type {kind}, and cannot be {value}")
        edits.append(Edit(statement.end - 1, statement.end, f" = {text};"))
    return source.edited(edits)


def with_ranges(source: ModelText, ranges: Mapping[str, tuple[float, float]]) -> ModelText:
    """Give parameters the ranges within which they are searched."""
    for name, (low, high) in ranges.items():
        _undefined(source, name)
        if not -math.inf < low <= high < math.inf:
            raise InputError(f"{source.name}: the range {low:g}..{high:g} of {name} is empty or endless")
    return dataclasses.replace(source, domains=source.domains | {name: Domain(*ends) for name, ends in ranges.items()})


def _undefined(source: ModelText, name: str) -> Statement:
    constants = source.named("const")
    if name not in constants:
        raise InputError(f"{source.name}: there is no constant '{name}'{suggest(name, constants)}")
    if "=" in constants[name].words:
        raise InputError(f"{source.place(constants[name].start)}: {name} already has a value in the model")
    return constants[name]


def _literal(value: Value, kind: str) -> str | None:
    """The value as PRISM text, or None if a constant of this type cannot have it. `1/3` is taken exactly."""
    text = str(value).strip().lower()
    if kind == "bool":
        return {"true": "true", "1": "true", "false": "false", "0": "false"}.get(text)
    ratio = re.fullmatch(rf"({_NUMBER})(?:/({NUMBER}))?", text)
    if not ratio:
        return None
    try:
        number = Fraction(read_number(ratio[1]), read_number(ratio[2] or "1"))
    except (InputError, ZeroDivisionError):
        return None
    if kind == "int":
        return str(number) if number.denominator == 1 else None
    return to_text(number)
