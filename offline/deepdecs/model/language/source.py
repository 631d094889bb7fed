"""A model's text, and where each statement stands in it. Storm gives the meaning but not the places."""

import bisect
import dataclasses
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

NUMBER = r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_COMMENT, _QUOTED = r"//[^\n]*|/\*.*?\*/", r'"[^"\n]*"'
_TOKEN = re.compile(rf"(?P<comment>{_COMMENT})|{NUMBER}|\w+|{_QUOTED}|\.\.|->|<=>|<=|>=|!=|=>|\|\||\S", re.DOTALL)
CLOSERS = {"module": "endmodule", "rewards": "endrewards", "init": "endinit"}
_DECLARATIONS = ("const", "formula", "label", "global", "evolve")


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
        """Of a formula or a label: the words between = and ;."""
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
        """With edits that do not overlap. New lines take the origin of the line that they replace."""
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
        """With more text at the end, which came from `origin`."""
        origins = (*self.origins, *[origin] * (text.count("\n") + 1))
        return dataclasses.replace(self, text=f"{self.text}\n{text}", origins=origins)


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
