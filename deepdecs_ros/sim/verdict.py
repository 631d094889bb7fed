"""Whether simulated legs agree with a prediction, allowing for the sampling error of both."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

#: The chance of rejecting a right model, over everything that one verdict compares.
SIGNIFICANCE = 0.01
#: A comparison that would pass an error of more than this factor cannot tell.
WEAK_FACTOR = 3.0
WORST_RESOLUTION = 999.0
AGREES, DISAGREES, CANNOT_TELL = "agrees", "disagrees", "cannot tell"
#: Of a quantity that nothing requires and that is too rare to measure.
UPPER_BOUND = "upper bound"
#: Only in verdicts of format 2, among what was not predicted.
_DIFFERING_LEGS = "legs on which the nodes decided otherwise than the bulk run"


@dataclass
class Tally:
    """Sums over legs. A leg's seconds include the waits before it."""

    legs: int = 0
    collisions: int = 0
    seconds: float = 0.0
    squared_seconds: float = 0.0
    #: Among a crowd, the fields of `BlockSums`, because there the block of time is the independent unit.
    blocks: dict[str, list[float]] = field(default_factory=dict)

    def add(self, collided: bool, seconds: float) -> None:
        """Count one more leg."""
        self.legs += 1
        self.collisions += collided
        self.seconds += seconds
        self.squared_seconds += seconds**2


@dataclass(frozen=True)
class Comparison:
    """The predicted interval is the prediction's own, and the observed one is at the same confidence."""

    name: str
    predicted: float
    predicted_interval: tuple[float, float]
    observed: float
    observed_interval: tuple[float, float]
    p_value: float
    is_rejected: bool
    resolution: float = 1.0  # a prediction that is off by up to this factor would have passed too
    is_required: bool = True  # whether it is an objective or a constraint

    @property
    def conclusion(self) -> str:
        if self.is_rejected:
            return DISAGREES
        if self.resolution <= WEAK_FACTOR:
            return AGREES
        return CANNOT_TELL if self.is_required else UPPER_BOUND

    @property
    def agrees(self) -> bool:
        return self.conclusion == AGREES

    @property
    def short_name(self) -> str:
        """Without its unit."""
        return self.name.partition(",")[0]

    def describe(self) -> str:
        predicted = f"{self.name}: predicted {_with_interval(self.predicted, self.predicted_interval)}"
        if self.conclusion == UPPER_BOUND:
            return f"{predicted}, observed at most {self.observed_interval[1]:.3g}"
        observed = _with_interval(self.observed, self.observed_interval)
        return f"{predicted}, observed {observed}, p = {self.p_value:.2g}: {self.conclusion}"

    def pack(self) -> dict[str, Any]:
        return {**dataclasses.asdict(self), "agrees": self.agrees, "conclusion": self.conclusion}

    @classmethod
    def unpack(cls, row: Mapping[str, Any]) -> "Comparison":
        """From JSON, in which infinity is text. Up to format 3, `agrees` meant only that it was not rejected."""
        numbers: dict[str, Any] = {key: tuple(map(float, row[key])) for key in row if key.endswith("_interval")}
        stored = {"is_rejected": not row["agrees"], **row, **numbers, "predicted": float(row["predicted"])}
        return cls(**_fields_of(cls, stored))


@dataclass(frozen=True)
class Verdict:
    """A run's comparisons with what was predicted for it."""

    tally: Tally
    comparisons: list[Comparison]
    level: float  # of significance, for each comparison
    bundle: str = ""
    caveats: list[str] = field(default_factory=list)
    unpredicted: dict[str, float] = field(default_factory=dict)  # what else was seen, by name
    weakness: str = ""  # why agreeing says little, if it does
    confidence: float | None = None  # of the intervals; in verdicts that were stored without it, 1 - level
    #: On another recording: its traffic over the prediction's, and the comparisons with the prediction scaled to it.
    traffic: float | None = None
    scaled: list[Comparison] = field(default_factory=list)
    #: Of a sequential run: how often it drew a leg. Its `tally` is then of a weighted sample, and gives no rate.
    draws: int = 0

    @property
    def conclusion(self) -> str:
        """One of "agrees", "disagrees" and "cannot tell"."""
        if any(row.is_rejected for row in (*self.comparisons, *self.scaled)) or self.unpredicted.get(_DIFFERING_LEGS):
            return DISAGREES
        return CANNOT_TELL if self.weakness else AGREES

    @property
    def agrees(self) -> bool:
        """Whether all that is required was confirmed. False also where the run cannot tell."""
        return self.conclusion == AGREES

    def describe(self) -> str:
        """As the commands print it."""
        sample = " drawn by importance" if self.draws else ""
        lines = [f"{self.tally.legs:,} legs{sample}, with {100 * self.interval_level:g} % intervals"]
        lines += [f"  {row.describe()}" for row in self.comparisons]
        if self.scaled:
            lines.append(f"  as scaled to this recording's traffic, {self.traffic:.2g} times the prediction's:")
            lines += [f"    {row.describe()}" for row in self.scaled]
        lines += [f"  {name}: observed {value:.5g}" for name, value in self.unpredicted.items()]
        lines += [f"  note: {caveat}" for caveat in self.caveats]
        return "\n".join([*lines, self._last_line()])

    @property
    def findings(self) -> str:
        """What the conclusion rests on, as one clause."""
        legs, rows = f"{self.tally.legs:,} legs", self.comparisons
        if self.conclusion == DISAGREES:
            failed = (row for row in (*rows, *self.scaled) if row.is_rejected)
            listed = [f"{row.short_name} at {row.observed:.3g}, not {row.predicted:.3g}" for row in failed]
            return f"{legs} show {'; '.join(listed) or 'other decisions than were predicted for'}"
        if self.conclusion == CANNOT_TELL:
            weak = [row.short_name for row in rows if row.conclusion == CANNOT_TELL]
            return f"{legs} are too few to confirm {' or '.join(weak) or 'it'}"
        factors = [(row.short_name, row.resolution) for row in rows if row.is_required and row.resolution > 1]
        listed = [f"{name} within a factor of {math.ceil(10 * factor) / 10:g}" for name, factor in factors]
        return f"{legs} confirm {', '.join(listed) or 'it'}"

    def _last_line(self) -> str:
        if differing := self.unpredicted.get(_DIFFERING_LEGS):
            return f"The simulation DISAGREES: on {differing:,.0f} legs the nodes decided otherwise than the bulk run."
        if self.conclusion == CANNOT_TELL:
            confirmed = ", ".join(row.short_name for row in self.comparisons if row.conclusion == AGREES)
            rest = f" It does confirm {confirmed}." if confirmed else ""
            return f"The simulation CANNOT TELL whether the prediction is right. {self.weakness}{rest}"
        detail = f"Its {self.findings}." if self.draws and self.agrees else self.which_failed
        return f"The simulation {self.conclusion.upper()} with the prediction. {detail}".rstrip()

    @property
    def which_failed(self) -> str:
        """The prediction as made, or as scaled? Empty if neither, or if it was not scaled."""
        as_made, as_scaled = (not any(row.is_rejected for row in rows) for rows in (self.comparisons, self.scaled))
        if not self.traffic or (as_made and as_scaled):
            return ""
        if as_scaled and weakness_of(self.scaled):
            return "It fails as made, and not as scaled to this traffic, though that check is too weak to confirm it."
        if as_scaled:
            day = "busier" if self.traffic > 1 else "quieter"
            return f"It fails as made and holds as scaled: this is a {day} day, not a broken model."
        how = "It passes as made, but fails as scaled" if as_made else "It fails both as made and as scaled"
        return f"{how}: the traffic does not explain what was observed."

    def pack(self) -> dict[str, Any]:
        """As verdict.json holds it."""
        rows = {key: [row.pack() for row in getattr(self, key)] for key in ("comparisons", "scaled")}
        return {"agrees": self.agrees, "conclusion": self.conclusion, **dataclasses.asdict(self), **rows}

    @property
    def interval_level(self) -> float:
        return self.confidence or 1 - self.level

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Verdict":
        """The reverse of `pack`."""
        fields = _fields_of(cls, stored)
        fields |= {key: [Comparison.unpack(row) for row in stored.get(key, ())] for key in ("comparisons", "scaled")}
        fields["unpredicted"] = {name: float(value) for name, value in stored.get("unpredicted", {}).items()}
        return cls(**{**fields, "tally": Tally(**stored["tally"])})


def weakness_of(comparisons: Iterable[Comparison]) -> str:
    """What the check would have let pass, or "" if it is sharp enough to confirm all that is required."""
    weak = [row for row in comparisons if row.conclusion == CANNOT_TELL]
    passed = " or ".join(f"{row.short_name} off by a factor of {row.resolution:.3g}" for row in weak)
    return passed and f"The check is too weak to confirm it: it would pass {passed}."


def overall(conclusions: Iterable[str]) -> str:
    """Of several checks, each of which has to agree."""
    return min(conclusions, key=(DISAGREES, CANNOT_TELL, AGREES).index)


def _fields_of(kind: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    return {one.name: stored[one.name] for one in dataclasses.fields(kind) if one.name in stored}


def _with_interval(value: float, interval: tuple[float, float]) -> str:
    return f"{value:.5g} [{interval[0]:.5g}, {interval[1]:.5g}]"
