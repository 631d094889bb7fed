"""Whether simulated legs agree with a prediction, allowing for the sampling error of both."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

#: The chance of rejecting a right model, over everything that one verdict compares.
SIGNIFICANCE = 0.01
#: A comparison that would pass an error of more than this factor cannot tell.
WEAK_FACTOR = 3.0
WORST_RESOLUTION = 999.0
AGREES, DISAGREES, CANNOT_TELL = "agrees", "disagrees", "cannot tell"
#: Among what else was seen. The prediction is for the bulk run, so it says nothing of nodes that decide otherwise.
DIFFERING_LEGS = "legs on which the nodes decided otherwise than the bulk run"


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
    agrees: bool  # the observation does not contradict the prediction
    resolution: float = 1.0  # a prediction that is off by up to this factor would have passed too

    @property
    def conclusion(self) -> str:
        return _conclusion(self.agrees, is_weak=self.resolution > WEAK_FACTOR)

    @property
    def short_name(self) -> str:
        """Without its unit."""
        return self.name.partition(",")[0]

    def describe(self) -> str:
        return (
            f"{self.name}: predicted {_spelt(self.predicted, self.predicted_interval)}, "
            f"observed {_spelt(self.observed, self.observed_interval)}, p = {self.p_value:.2g}: {self.conclusion}"
        )

    @classmethod
    def unpack(cls, row: Mapping[str, Any]) -> "Comparison":
        """From JSON, in which infinity is text."""
        numbers: dict[str, Any] = {key: tuple(map(float, row[key])) for key in row if key.endswith("_interval")}
        return cls(**{**row, **numbers, "predicted": float(row["predicted"])})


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

    @property
    def agrees(self) -> bool:
        """Whether nothing contradicts the prediction. `conclusion` also says whether anything could have."""
        return all(row.agrees for row in (*self.comparisons, *self.scaled)) and not self.unpredicted.get(DIFFERING_LEGS)

    @property
    def conclusion(self) -> str:
        """One of "agrees", "disagrees" and "cannot tell"."""
        return _conclusion(self.agrees, is_weak=bool(self.weakness))

    def describe(self) -> str:
        """As the commands print it."""
        lines = [f"{self.tally.legs:,} legs, with {100 * self.interval_level:g} % intervals"]
        lines += [f"  {row.describe()}" for row in self.comparisons]
        if self.scaled:
            lines.append(f"  as scaled to this recording's traffic, {self.traffic:.2g} times the prediction's:")
            lines += [f"    {row.describe()}" for row in self.scaled]
        lines += [f"  {name}: observed {value:.5g}" for name, value in self.unpredicted.items()]
        lines += [f"  note: {caveat}" for caveat in self.caveats]
        return "\n".join([*lines, self._last_line()])

    def _last_line(self) -> str:
        if differing := self.unpredicted.get(DIFFERING_LEGS):
            return f"The simulation DISAGREES: on {differing:,.0f} legs the nodes decided otherwise than the bulk run."
        if self.conclusion == CANNOT_TELL:
            confirmed = ", ".join(row.short_name for row in self.comparisons if row.conclusion == AGREES)
            rest = f" It does confirm {confirmed}." if confirmed else ""
            return f"The simulation CANNOT TELL whether the prediction is right. {self.weakness}{rest}"
        return f"The simulation {self.conclusion.upper()} with the prediction. {self.which_failed}".rstrip()

    @property
    def which_failed(self) -> str:
        """The prediction as made, or as scaled? Empty if neither, or if it was not scaled."""
        as_made, as_scaled = (all(row.agrees for row in rows) for rows in (self.comparisons, self.scaled))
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
        """As verdict.json holds it. One that was stored before intervals had a confidence is kept as it came."""
        stored = {"agrees": self.agrees, "conclusion": self.conclusion, **dataclasses.asdict(self)}
        if not self.scaled:
            del stored["traffic"], stored["scaled"]
        if not self.tally.blocks:
            del stored["tally"]["blocks"], stored["unpredicted"]
        if self.confidence is None:
            del stored["conclusion"], stored["confidence"]
            for row in stored["comparisons"]:
                del row["resolution"]
            if not self.tally.blocks:
                del stored["weakness"]
        return stored

    @property
    def interval_level(self) -> float:
        return self.confidence or 1 - self.level

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Verdict":
        """The reverse of `pack`."""
        fields = {field.name: stored[field.name] for field in dataclasses.fields(cls) if field.name in stored}
        fields |= {key: [Comparison.unpack(row) for row in stored.get(key, ())] for key in ("comparisons", "scaled")}
        fields["unpredicted"] = {name: float(value) for name, value in stored.get("unpredicted", {}).items()}
        return cls(**{**fields, "tally": Tally(**stored["tally"])})


def weakness_of(comparisons: Iterable[Comparison]) -> str:
    """What the check would have let pass, or "" if it is sharp enough to confirm a prediction."""
    weak = [row for row in comparisons if row.conclusion == CANNOT_TELL]
    passed = " or ".join(f"{row.short_name} off by a factor of {row.resolution:.3g}" for row in weak)
    return passed and f"The check is too weak to confirm it: it would pass {passed}."


def _conclusion(agrees: bool, *, is_weak: bool) -> str:
    if not agrees:
        return DISAGREES
    return CANNOT_TELL if is_weak else AGREES


def _spelt(value: float, interval: tuple[float, float]) -> str:
    return f"{value:.5g} [{interval[0]:.5g}, {interval[1]:.5g}]"
