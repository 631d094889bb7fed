"""A model's text: its statements and their lines, `evolve` and `hole` declarations, and the user's constants."""

import bisect
import dataclasses
import functools
import itertools
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from deepdecs.io.files import read_text
from deepdecs.model.language.expressions import to_text
from deepdecs_ros.errors import InputError, suggest

NUMBER = r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_COMMENT, _QUOTED = r"//[^\n]*|/\*.*?\*/", r'"[^"\n]*"'
_TOKEN = re.compile(rf"(?P<comment>{_COMMENT})|{NUMBER}|\w+|{_QUOTED}|\.\.|->|<=>|<=|>=|!=|=>|\|\||\S", re.DOTALL)
_MAX_DIGITS, _MAX_EXPONENT = 400, 400
CLOSERS = {"module": "endmodule", "rewards": "endrewards", "init": "endinit"}
_DECLARATIONS = ("const", "formula", "label", "global", "evolve", "hole")


class Token(NamedTuple):
    """A word of the text, and its offset in it."""

    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)


class Domain(NamedTuple):
    """The values of a parameter: a range, or the listed ones."""

    low: float
    high: float
    values: tuple[float, ...] = ()


@dataclass(frozen=True)
class Statement:
    """A declaration, command or reward item, or a block with those as its `items`."""

    tokens: tuple[Token, ...]
    items: tuple["Statement", ...] = ()

    @property
    def words(self) -> list[str]:
        return [token.text for token in self.tokens]

    @property
    def kind(self) -> str:
        """Its first word: `const`, `module`, `[` for a command, and so on."""
        return self.tokens[0].text

    @property
    def name(self) -> str:
        """What it declares: for a constant the word before = or ;, and for a variable its first."""
        words = [*(token.text for token in self.tokens[:5]), ";", ";"]
        if self.kind == "const":
            return words[min(words.index(mark) for mark in ("=", ";") if mark in words) - 1]
        if self.kind == "rewards":
            return words[1][1:-1] if words[1].startswith('"') else ""
        return words[1].strip('"') if self.kind in (*_DECLARATIONS, "module") else words[0]

    @property
    def right_side(self) -> list[str]:
        """A formula's or label's tokens between = and ;."""
        return self.words[3:-1]

    @property
    def start(self) -> int:
        return self.tokens[0].start

    @property
    def end(self) -> int:
        return self.tokens[-1].end


class Edit(NamedTuple):
    """`text` in place of what stands from offset `start` up to `end`."""

    start: int
    end: int
    text: str


@dataclass(frozen=True)
class ModelText:
    """`origins[i]` is the user's file and line behind line i + 1, however the text has been edited since."""

    name: str
    text: str
    origins: tuple[str, ...]
    domains: dict[str, Domain] = field(default_factory=dict)
    distributions: tuple[tuple[str, ...], ...] = ()  # parameters declared to sum to 1

    @classmethod
    def of(cls, name: str, text: str) -> "ModelText":
        """The text as the user wrote it, in the file `name`."""
        return cls(name, text, tuple(f"{name}: line {line}" for line in range(1, text.count("\n") + 2)))

    @functools.cached_property
    def _line_ends(self) -> list[int]:
        return [match.start() for match in re.finditer("\n", self.text)]

    @functools.cached_property
    def statements(self) -> list[Statement]:
        """The declarations and blocks at the top level."""
        return list(_statements(tokenise(self.text)))

    def named(self, kind: str) -> dict[str, Statement]:
        """The statements of one kind, by what they declare."""
        return {statement.name: statement for statement in self.statements if statement.kind == kind}

    def place(self, offset: int) -> str:
        """The user's file and line behind an offset in the text, to start a message with."""
        return self.origins[self.line(offset) - 1]

    def line(self, offset: int) -> int:
        """The line of the text as it now stands, from 1."""
        return bisect.bisect_left(self._line_ends, offset) + 1

    def edited(self, edits: Iterable[Edit]) -> "ModelText":
        """Applies edits that do not overlap. New lines take the origin of the line that they replace."""
        pieces, origins, position = [], [self.origins[0]], 0
        for edit in [*sorted(edits), Edit(len(self.text), len(self.text), "")]:
            # The lines on which the kept text starts and ends, and on which the old text resumes after the edit.
            first, last, resumed = (bisect.bisect_left(self._line_ends, at) for at in (position, edit.start, edit.end))
            origins += [*self.origins[first + 1 : last + 1], *[self.origins[last]] * edit.text.count("\n")]
            if resumed > last and not edit.text.rpartition("\n")[2].strip():
                origins[-1] = self.origins[resumed]
            pieces += [self.text[position : edit.start], edit.text]
            position = edit.end
        return dataclasses.replace(self, text="".join(pieces), origins=tuple(origins))

    def extended(self, text: str, origin: str) -> "ModelText":
        """Appends text that came from `origin`."""
        origins = (*self.origins, *[origin] * (text.count("\n") + 1))
        return dataclasses.replace(self, text=f"{self.text}\n{text}", origins=origins)


def read_number(word: str) -> int | Fraction:
    """The exact value of a decimal number. Raises InputError for one that a double could not hold."""
    digits, _, exponent = word.lower().partition("e")
    if len(word) <= _MAX_DIGITS and abs(int(exponent or 0)) <= _MAX_EXPONENT:
        number: int | Fraction = int(word) if word.isdigit() else Fraction(word)
        if -sys.float_info.max <= number <= sys.float_info.max:
            return number
    raise InputError(f"the number {digits[:20]}{'e' + exponent[:20] if exponent else ''} is too long or out of range")


def tokenise(text: str) -> list[Token]:
    """The words of a model or a query, without its comments."""
    return [Token(match[0], match.start()) for match in _TOKEN.finditer(text) if not match.lastgroup]


def without_comments(text: str) -> str:
    """The same lines without comments, which may hold what Storm's parser cannot read."""
    bare = re.sub(rf"(?s)({_QUOTED})|{_COMMENT}", lambda match: match[1] or " " + "\n" * match[0].count("\n"), text)
    return re.sub(r"[^\S\n ]", " ", bare)


def _statements(tokens: Sequence[Token]) -> Iterator[Statement]:
    """Tolerant of any text: it is Storm that refuses a malformed model."""
    index = 0
    while index < len(tokens):
        word, end = tokens[index].text, index
        closer = CLOSERS.get(word, ";" if word in _DECLARATIONS else word)
        while end < len(tokens) - 1 and tokens[end].text != closer:
            end += 1
        block = tuple(tokens[index : end + 1])
        named = word == "module" or (word == "rewards" and len(block) > 1 and block[1].text.startswith('"'))
        yield Statement(block, tuple(split_items(block[1 + named : -1])) if word in ("module", "rewards") else ())
        index = end + 1


def split_items(tokens: Sequence[Token]) -> Iterator[Statement]:
    """The statements within a block, each up to its semicolon."""
    start = 0
    for index, token in enumerate(tokens):
        if token.text == ";":
            yield Statement(tuple(tokens[start : index + 1]))
            start = index + 1


Value = bool | int | float | str
_SIGNED = rf"[+-]?{NUMBER}"
_RANGE = re.compile(rf"\[({_SIGNED})\.\.({_SIGNED})\]")


def read_source(path: Path) -> ModelText:
    """The model as plain PRISM, in which each `evolve` or `hole` has become an undefined constant with its domain."""
    source = ModelText.of(str(path), read_text(path))
    edits: list[Edit] = []
    domains: dict[str, Domain] = {}
    distributions = []
    for statement in source.statements:
        if statement.kind not in ("evolve", "hole"):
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
    if statement.kind == "hole":  # PAYNT's `in {1,2,3}` or `in {1..3}`
        tail = re.sub(rf"\{{({_SIGNED}\.\.{_SIGNED})\}}", r"[\1]", tail.removeprefix("in"))
    if kind == "module":
        raise InputError(f"{place}: `evolve module` is not supported; select among modules with an `evolve int`")
    ranges = [Domain(float(low), float(high)) for low, high in _RANGE.findall(tail)]
    if not all(-math.inf < domain.low <= domain.high < math.inf for domain in ranges):
        raise InputError(f"{place}: the range of {name} is empty or endless")
    if kind == "bool" and not tail:
        return kind, name, {name: Domain(0, 1)}
    if kind in ("int", "double") and _RANGE.fullmatch(tail):
        return kind, name, {name: ranges[0]}
    if kind in ("int", "double") and re.fullmatch(rf"\{{{_SIGNED}(,{_SIGNED})*\}}", tail):
        values = sorted(set(map(float, tail[1:-1].split(","))))
        return kind, name, {name: Domain(values[0], values[-1], tuple(values))}
    size = re.fullmatch(r"\[([1-9]\d{0,2})\]", _RANGE.sub("", tail))
    if kind == "distribution" and size and len(ranges) in (0, int(size[1])):
        members = ranges or [Domain(0, 1)] * int(size[1])
        return kind, name, {f"{name}{number}": domain for number, domain in enumerate(members, 1)}
    if statement.kind == "hole":
        raise InputError(f"{place}: expected `hole int|double NAME in {{NUMBER, ...}};`, or a `const` with a --range")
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
    ratio = re.fullmatch(rf"({_SIGNED})(?:/({NUMBER}))?", text)
    if not ratio:
        return None
    try:
        number = Fraction(read_number(ratio[1]), read_number(ratio[2] or "1"))
    except (InputError, ZeroDivisionError):
        return None
    if kind == "int":
        return str(number) if number.denominator == 1 else None
    return to_text(number)
