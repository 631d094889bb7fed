"""What a page is made of. Only page.blocks.html turns these into HTML, so whatever they hold stays text."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from deepdecs.report.plain_numbers import DOWN, UP, percent, rounded
from deepdecs.study.sections.duty import Duty


class Amount(NamedTuple):
    """A number in a table, with its interval if it has one."""

    value: float
    interval: tuple[float, float] | None = None
    is_share: bool = False  # shown as a percentage
    #: "shift" or "year": the value is for an hour of driving, and is shown for that period of the duty.
    period: str = ""
    digits: int = 2

    @property
    def follows_duty(self) -> bool:
        return bool(self.period) and all(map(math.isfinite, (self.value, *(self.interval or ()))))

    def texts(self, duty: Duty | None = None) -> list[str]:
        """The value, and then each end of the interval."""
        scale = duty.hours_in(self.period) if duty and self.period else 1.0
        spell = functools.partial(percent if self.is_share else rounded, digits=self.digits)
        ends = zip(self.interval, (DOWN, UP), strict=True) if self.interval else ()
        return [spell(scale * self.value), *(spell(scale * end, direction) for end, direction in ends)]

    def describe(self, duty: Duty | None = None) -> str:
        (value, *ends), unit = self.texts(duty), " %" if self.is_share else ""
        return value + unit + (f" ({' to '.join(ends)})" if ends else "")


Cell = str | Amount


@dataclass(frozen=True)
class PageTable:
    """The first `word_columns` hold words, and the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""
    id: str = ""
    word_columns: int = 1
    marked_row: int | None = None
    marked_column: int | None = None


@dataclass(frozen=True)
class Text:
    words: str
    faint: bool = False
    id: str = ""


@dataclass(frozen=True)
class Bullets:
    sentences: Sequence[str]
    id: str = ""


@dataclass(frozen=True)
class Picture:
    name: str  # of one of the account's figures
    caption: str


@dataclass(frozen=True)
class Code:
    text: str
    id: str = ""


Block = PageTable | Text | Bullets | Picture | Code


@dataclass(frozen=True)
class PageSection:
    """It is folded on the screen, and open on paper."""

    title: str
    blocks: Sequence[Block]
