"""What the validation of a mobile robot found. It is stored as validation.json, and drawn by the report."""

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from deepdecs_ros.sim.rates import ROLLOUTS_ONLY
from deepdecs_ros.sim.verdict import Verdict

#: By quantity, in the units of `QUANTITIES`.
Rates = dict[str, float]
#: Rows of x and y.
Places = list[list[float]]
MEASURED = ("at_fault", "hard", "any_contact", "extra_time", "stops")
#: Format 3 results lack the last of these.
REPORTED = (*MEASURED, *ROLLOUTS_ONLY)
#: Among the points of a front, the policy that acts on the true class.
PERFECT_POINT = 0


class Standing(enum.StrEnum):
    """Of a rule beside the controller, at the same cost in time."""

    BETTER = "better"
    AS_GOOD = "as good"  # as far as the legs can tell, or better in one kind of contact and worse in the other
    WORSE = "worse"


@dataclass(frozen=True)
class Measured:
    """How one policy did on all of the legs."""

    rates: Rates
    intervals: dict[str, tuple[float, float]]  # at the bundle's confidence
    #: How many legs' hardest contact fell in each band of `SiteResults.impact_edges`.
    impacts: list[int]


@dataclass(frozen=True)
class Point:
    """How one policy did on the sample of the legs."""

    setting: float  # of a rule, in metres; or the point of the front, from 1
    rates: Rates


@dataclass(frozen=True)
class Baseline:
    """A baseline, `tuned` to take as much time as the controller."""

    name: str
    setting_name: str
    description: str
    tuned: Point
    curve: list[Point]  # in order of setting
    standing: Standing
    nav2_polygons: dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Change:
    """The same controller on another robot, on a sample of the legs. Extra time is over the present robot's."""

    words: str
    rates: Rates
    is_clear: bool  # whether these legs can tell its contacts at fault from the present robot's


@dataclass(frozen=True)
class Moment:
    """One look of a replay."""

    time: float
    robot: list[float]  # x, y and the heading in radians
    speed: float
    share: float  # of the asked speed, which it chose
    seen: Places  # where it took people to be
    people: Places  # where they were
    victim: list[float] | None  # where the one whom it touched was, if they were there yet


@dataclass(frozen=True)
class Replay:
    leg: int
    time: float  # of the contact
    impact: float
    moments: list[Moment]  # the last one is the look before the contact


@dataclass(frozen=True)
class Period:
    """The legs that began in one hour, or on one day."""

    name: str
    legs: int
    at_fault: int
    at_fault_never_waiting: int


@dataclass(frozen=True)
class Format2Results:
    """The validation of a format 2 bundle. `stored` holds its front, its baselines and its contacts."""

    verdict: Verdict
    stored: Mapping[str, Any]

    @property
    def agrees(self) -> bool:
        return self.verdict.agrees

    @property
    def conclusion(self) -> str:
        return self.verdict.conclusion

    def describe(self) -> str:
        return "\n".join(
            [f"Validation on {self.stored['source']}:", *self.stored["comparison"], self.verdict.describe()]
        )

    def pack(self) -> dict[str, Any]:
        return dict(self.stored)


@dataclass(frozen=True)
class SiteResults:
    """A bundle's validation. The controller and all baselines drove the same legs."""

    source: str  # the recording's name, or "a synthetic crowd"
    verdict: Verdict
    leg_metres: float  # this and the next are means over the legs, for the ungated robot
    leg_seconds: float
    picked: Measured
    never_waiting: Measured
    best_rule: Measured  # the first of the `rivals`
    impact_edges: list[float]
    rivals: list[Baseline]
    tuned_on: str
    sampled_legs: int
    sampled_pick: Rates
    front: list[Point]  # empty when only a bundle was validated
    changes: list[Change]  # the first is no change
    legs_for_changes: int
    area: list[float]  # left, bottom, right and top of where legs lie
    paths: list[Places]  # some people's, to show the site by
    contacts: list[list[float]]  # rows of the robot's x and y and the impact, of the first few thousand
    hours: list[Period]
    hours_are_of_the_day: bool  # or else they count from the recording's start
    days: list[Period]
    replays: list[Replay]
    sudden_share: float  # of the contacts at fault: with people who appeared too late for the robot to stop

    @property
    def agrees(self) -> bool:
        return self.verdict.agrees

    @property
    def conclusion(self) -> str:
        return self.verdict.conclusion

    def describe(self) -> str:
        *figures, conclusion = self.verdict.describe().splitlines()
        heading = f"Validation on {self.source}, in {len(self.verdict.tally.blocks['legs'])} blocks of time:"
        standings = ", ".join(f"{one.name} is {one.standing}" for one in self.rivals)
        return "\n".join([heading, *figures, f"  simple rules, for the same time: {standings}", conclusion])

    def pack(self) -> dict[str, Any]:
        return {"agrees": self.agrees, **dataclasses.asdict(self), "verdict": self.verdict.pack()}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "SiteResults | Format2Results":
        """From validation.json of any format."""
        if "rules" in stored:
            return Format2Results(Verdict.unpack(stored["verdict"]), stored)
        return TypeAdapter(cls).validate_python({**stored, "verdict": Verdict.unpack(stored["verdict"])})
