"""Whether simulated legs agree with a prediction, allowing for the sampling error of both."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from deepdecs_ros.bundle.contents import Bundle

#: The chance of rejecting a right model, over everything that one verdict compares.
SIGNIFICANCE = 0.01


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
    """Both intervals show sampling error at the level of the test."""

    name: str
    predicted: float
    predicted_interval: tuple[float, float]
    observed: float
    observed_interval: tuple[float, float]
    p_value: float
    agrees: bool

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
    level: float  # of each comparison
    bundle: str = ""
    caveats: list[str] = field(default_factory=list)
    unpredicted: dict[str, float] = field(default_factory=dict)  # what else was seen, by name
    weakness: str = ""  # why agreeing says little, if it does

    @property
    def agrees(self) -> bool:
        """Whether every comparison does."""
        return all(comparison.agrees for comparison in self.comparisons)

    def describe(self) -> str:
        """As the commands print it."""
        lines = [f"{self.tally.legs:,} legs, with {100 * (1 - self.level):g} % intervals"]
        for row in self.comparisons:
            lines.append(
                f"  {row.name}: predicted {_spelt(row.predicted, row.predicted_interval)}, "
                f"observed {_spelt(row.observed, row.observed_interval)}, "
                f"p = {row.p_value:.2g}: {'agrees' if row.agrees else 'disagrees'}"
            )
        lines += [f"  {name}: observed {value:.5g}" for name, value in self.unpredicted.items()]
        lines += [f"  note: {caveat}" for caveat in self.caveats]
        conclusion = f"The simulation {'AGREES' if self.agrees else 'DISAGREES'} with the prediction."
        return "\n".join([*lines, f"{conclusion} {self.weakness}" if self.agrees and self.weakness else conclusion])

    def pack(self) -> dict[str, Any]:
        """As verdict.json holds it."""
        stored = {"agrees": self.agrees, **dataclasses.asdict(self)}
        if not self.tally.blocks:  # the paper's world has none of these
            del stored["unpredicted"], stored["weakness"], stored["tally"]["blocks"]
        return stored

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Verdict":
        """The reverse of `pack`."""
        comparisons = [Comparison.unpack(row) for row in stored["comparisons"]]
        tally, of_a_crowd = Tally(**stored["tally"]), (stored.get("unpredicted", {}), stored.get("weakness", ""))
        return cls(tally, comparisons, stored["level"], stored["bundle"], stored["caveats"], *of_a_crowd)


def judge_bundle(bundle: Bundle, tally: Tally) -> Verdict:
    """Compare the legs with the bundle's own predictions."""
    return bundle.kind.judge(tally)


def _spelt(value: float, interval: tuple[float, float]) -> str:
    return f"{value:.5g} [{interval[0]:.5g}, {interval[1]:.5g}]"
