"""What the validation of a crowd bundle found. It is stored as validation.json, and drawn by the report."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from deepdecs_ros.sim.rates import Rate
from deepdecs_ros.sim.verdict import Verdict

ALWAYS_GO, STOP_ZONE, CONSTANT_VELOCITY = "always go", "stop zone", "constant velocity"
#: What the setting of each rule is.
SETTINGS = {STOP_ZONE: "radius", CONSTANT_VELOCITY: "margin"}
#: A sentence of the comparison has one of these, unless the two are as good.
CONTROLLER_IS_BETTER, RULE_IS_BETTER = "the controller is better", "THE RULE IS BETTER"
#: Rows of (time, x, y).
Trace = list[list[float]]


@dataclass(frozen=True)
class Outcome:
    """How one driver did. Standard errors are over blocks of time."""

    name: str  # of a rule, or "controller"
    setting: float  # a stop zone's radius or a margin, in metres; or the point of the front, from 1
    contact: Rate  # share of legs with a contact while driving
    standing_contact: Rate
    giving_up: Rate
    extra_time: Rate

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Outcome":
        rates = {key: Rate(*map(float, value)) for key, value in stored.items() if key not in ("name", "setting")}
        return cls(stored["name"], stored["setting"], **rates)


@dataclass(frozen=True)
class Incident:
    """A leg with a contact while driving."""

    leg: int
    time: float
    target: list[float]  # x and y
    robot: Trace
    people: list[Trace]  # everyone about during the leg; the one who was touched comes first


@dataclass(frozen=True)
class SiteResults:
    """All drivers drove the same legs."""

    source: str  # the recording's name, or "a made-up crowd"
    verdict: Verdict
    picked: Outcome
    front: list[Outcome]  # empty when only a bundle was validated
    rules: list[Outcome]
    comparison: list[str]  # a sentence for each rule: is it as good as the picked controller?
    area: list[float]  # left, bottom, right and top of where legs lie
    paths: list[list[list[float]]]  # some people's paths, as rows of (x, y), to show the site by
    driving_contacts: list[list[float]]  # where the robot was: rows of (x, y), of the first few thousand
    standing_contacts: list[list[float]]
    incidents: list[Incident]

    @property
    def agrees(self) -> bool:
        return self.verdict.agrees

    def describe(self) -> str:
        *figures, conclusion = self.verdict.describe().splitlines()
        heading = f"Validation on {self.source}, in {len(self.verdict.tally.blocks['legs'])} blocks of time:"
        return "\n".join([heading, *figures, *(f"  {sentence}" for sentence in self.comparison), conclusion])

    def pack(self) -> dict[str, Any]:
        return {"agrees": self.agrees, **dataclasses.asdict(self), "verdict": self.verdict.pack()}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "SiteResults":
        fields = {field.name: stored[field.name] for field in dataclasses.fields(cls)}
        fields |= {key: [Outcome.unpack(one) for one in stored[key]] for key in ("front", "rules")}
        fields |= {"verdict": Verdict.unpack(stored["verdict"]), "picked": Outcome.unpack(stored["picked"])}
        fields["incidents"] = [Incident(**one) for one in stored["incidents"]]
        return cls(**fields)
