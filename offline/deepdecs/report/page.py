"""The parts of a report: rounded numbers, blocks, the summary, and the interface that each application fills in.

Only page.blocks.html turns blocks into HTML, so their content is always escaped.
"""

import abc
import decimal
import enum
import functools
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from deepdecs.io.tables import csv_text
from deepdecs.study.sections import Duty
from deepdecs_ros.sim.verdict import CANNOT_TELL, DISAGREES, Verdict

NEAREST, DOWN, UP = decimal.ROUND_HALF_UP, decimal.ROUND_FLOOR, decimal.ROUND_CEILING
_OPPOSITE = {NEAREST: NEAREST, DOWN: UP, UP: DOWN}


def rounded(value: float, direction: str = NEAREST, digits: int = 2) -> str:
    """The ends of an interval are rounded `DOWN` and `UP`, so that rounding never narrows a claim."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinite"
    return f"{_digits(value, direction, digits):,f}"


def percent(share: float, direction: str = NEAREST, digits: int = 2) -> str:
    """Without the sign. Just under 100 it is the remainder that gets the digits, as in 99.23."""
    if 0.9 < share < 1:
        return f"{(100 - _digits(100 * (1 - share), _OPPOSITE[direction], digits)).normalize():f}"
    return rounded(100 * share, direction, digits)


def _digits(value: float, direction: str, digits: int) -> decimal.Decimal:
    # Twelve digits first, or the 7.000000000000001 that is 100 times 0.07 would be rounded up to 7.1.
    return decimal.Context(digits, direction).create_decimal(f"{value + 0.0:.12g}").normalize()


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
    name: str  # of one of the report's figures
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


_TERMINAL_WIDTH = 100
_CAVEATS_ON_THE_FIRST_SCREEN = 3


class Tone(enum.StrEnum):
    """The colour of the verdict's edge."""

    GOOD = "good"
    WEAK = "weak"
    BAD = "bad"
    UNTESTED = "untested"


class Check(Protocol):
    @property
    def conclusion(self) -> str: ...


def tone_of(checks: Iterable[Check | None], caveats: Sequence[str]) -> Tone:
    """None stands for a check that was not run."""
    outcomes = [check.conclusion for check in checks if check]
    if DISAGREES in outcomes:
        return Tone.BAD
    return Tone.WEAK if caveats or CANNOT_TELL in outcomes else Tone.GOOD if outcomes else Tone.UNTESTED


class Assumption(NamedTuple):
    text: str
    check: str = ""  # how the running robot checks it; empty if it does not


@dataclass(frozen=True)
class Summary:
    """The top of the page, which the terminal shows too."""

    tone: Tone
    verdict: str  # one sentence
    table: PageTable
    footnote: str  # where the table's figures come from
    assumptions: Sequence[str]  # the three that matter most
    caveats: Sequence[str]  # what weakens the claim, the weightiest first
    duty: Duty | None = None  # if the table has figures that follow it
    scope: str = ""  # what the figures are limited to, which is said before anything else
    picture: Picture | None = None

    @property
    def has_yearly_figures(self) -> bool:
        return any(isinstance(cell, Amount) and cell.period == "year" for row in self.table.rows for cell in row)

    @property
    def first_caveats(self) -> list[str]:
        shown, more = self.caveats[:_CAVEATS_ON_THE_FIRST_SCREEN], len(self.caveats) - _CAVEATS_ON_THE_FIRST_SCREEN
        return list(self.caveats) if more <= 1 else [*shown, f"{more} more are under “All caveats”"]

    def describe(self) -> str:
        duty, footnote = self.duty, self.footnote
        if duty and not self.has_yearly_figures:
            footnote += f" A shift has {duty.hours:g} hours of driving."
        elif duty:
            footnote += (
                f" Duty: {duty.robots:,} robot(s), each driving {duty.hours:g} hours in {duty.shifts:g} shifts a year."
            )
        lines = [_wrapped(f"{self.scope} {self.verdict}".strip()), "", *self._table_lines(), "", _wrapped(footnote)]
        for heading, sentences in (("It assumes:", self.assumptions), ("Caveats:", self.first_caveats)):
            lines += [heading, *(_wrapped(sentence, "  - ") for sentence in sentences)] if sentences else []
        return "\n".join(lines)

    def _table_lines(self) -> list[str]:
        rows = [
            [cell.describe(self.duty) if isinstance(cell, Amount) else cell for cell in row]
            for row in (self.table.header, *self.table.rows)
        ]
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        return ["  ".join(["", name.ljust(first), *map(str.rjust, cells, others)]) for name, *cells in rows]


class ApplicationReport(abc.ABC):
    """The part of a report that depends on the application."""

    @abc.abstractmethod
    def summary(self) -> Summary: ...

    @abc.abstractmethod
    def assumptions(self) -> list[Assumption]:
        """All that must be true for the prediction to hold."""

    def sections(self) -> list[PageSection]:
        return []

    def figures(self) -> dict[str, str]:
        """Those that the sections name, as SVG text."""
        return {}

    def files(self) -> dict[str, str | bytes]:
        """Anything else to write, by name within the output folder."""
        return {}

    def animation(self) -> bytes | None:
        """A GIF of the controller at work."""
        return None


def verdict_table(verdict: Verdict, where: str) -> PageTable:
    rows: list[list[Cell]] = [
        [
            row.name,
            Amount(row.predicted, row.predicted_interval),
            Amount(row.observed, row.observed_interval),
            rounded(row.p_value) if row.p_value >= 1e-4 else "under 0.0001",
            row.conclusion.upper() if row.is_rejected else row.conclusion,
        ]
        for row in verdict.comparisons
    ]
    rows += [[name, "not predicted", Amount(value), "", ""] for name, value in verdict.unpredicted.items()]
    caption = f"{where}, over {verdict.tally.legs:,} legs, with {100 * verdict.interval_level:g} % intervals"
    return PageTable(["", "Predicted", "Observed", "p", ""], rows, caption)


def nodes_check(verdict: Verdict | None) -> Block:
    if verdict is None:
        return Text("The simulation through the ROS nodes was not run.")
    return verdict_table(verdict, "Through the ROS nodes")


def verdicts_csv(verdicts: Iterable[tuple[float, Verdict]]) -> str:
    """Each verdict comes with its point of the front."""
    ends = [side + end for side in ("predicted", "observed") for end in ("", " low", " high")]
    rows = []
    for point, verdict in verdicts:
        for one in verdict.comparisons:
            values = [one.predicted, *one.predicted_interval, one.observed, *one.observed_interval]
            rows.append([point, verdict.tally.legs, one.name, *values, one.p_value, one.agrees])
    return csv_text(["point", "legs", "quantity", *ends, "p", "agrees"], rows)


def _wrapped(text: str, bullet: str = "") -> str:
    wrapper = textwrap.TextWrapper(_TERMINAL_WIDTH, bullet, " " * len(bullet), break_on_hyphens=False)
    wrapper.break_long_words = False
    return wrapper.fill(text)
