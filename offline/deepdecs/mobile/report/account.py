"""The first screen and the assumptions of a robot among people, whichever robot it is."""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from deepdecs.mobile.report.recording_section import days_covered, recording_blocks
from deepdecs.mobile.report.units import MINUTES_LOST, Row, Units
from deepdecs.report.account import (
    Account,
    Assumption,
    Opening,
    Tone,
    nodes_check,
    tone_of,
    verdict_table,
    verdicts_csv,
)
from deepdecs.report.content import Findings
from deepdecs.report.page_parts import Block, PageSection, PageTable
from deepdecs.report.plain_numbers import UP, rounded
from deepdecs.study.sections.duty import Duty
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.kind import resolve
from deepdecs_ros.sim.verdict import CANNOT_TELL, Verdict


class Results(Protocol):
    @property
    def source(self) -> str: ...

    @property
    def verdict(self) -> Verdict: ...


ResultsT = TypeVar("ResultsT", bound=Results)


class Contest(NamedTuple):
    """Rates by quantity, of three drivers on the same legs."""

    picked: Mapping[str, float]
    never_waiting: Mapping[str, float]
    rule: Mapping[str, float]
    rule_name: str
    #: The rules that the controller does not beat, by name, and whether each is even better.
    unbeaten: Mapping[str, bool]


class CrowdAccount(Account, Generic[ResultsT]):
    """`results` are None before a validation, and `findings` when a bundle is validated without its study."""

    #: The quantity that the verdict is about, and what it counts.
    CHIEF: ClassVar[str]
    CHIEF_WORDS: ClassVar[str]
    #: What makes the GIF, as `module:function`.
    ANIMATE: ClassVar[str]

    def __init__(self, bundle: Bundle, results: ResultsT | None, findings: Findings | None = None) -> None:
        assert bundle.world, "only a crowd bundle can drive among people"
        self.bundle, self.world, self.results, self.findings = bundle, bundle.world, results, findings
        self.recording = bundle.provenance.get("recording", {})

    @abc.abstractmethod
    def contest(self, results: ResultsT) -> Contest: ...

    @abc.abstractmethod
    def first_rows(self) -> list[Row]: ...

    @abc.abstractmethod
    def robot_assumptions(self) -> list[Assumption]:
        """On its motion, its sensor and its legs."""

    @abc.abstractmethod
    def chief_robot_assumption(self) -> str: ...

    @abc.abstractmethod
    def result_sections(self, results: ResultsT) -> list[PageSection]: ...

    @functools.cached_property
    def units(self) -> Units:
        return Units.of(self.world)

    def opening(self) -> Opening:
        results, findings, doubts = self.results, self.findings, self.doubts()
        contest = self.contest(results) if results else None
        tone = tone_of([results.verdict if results else None, findings.verdict if findings else None], doubts)
        if tone is Tone.GOOD and contest and contest.unbeaten:
            tone = Tone.WEAK
        table = self.table(self.first_rows(), contest, "figures")
        chief = [self.chief_robot_assumption(), *(one.text for one in self._people_assumptions()[:2])]
        duty = findings.study.duty if findings else Duty()
        return Opening(tone, self.verdict(tone, contest), table, self.footnote(), chief, doubts, duty)

    def verdict(self, tone: Tone, contest: Contest | None) -> str:
        if contest is None:
            predicted = self.units.by_distance("", self.CHIEF).predicted(self.bundle.simulated_predictions)
            claim = "This controller has not been validated"
            if not isinstance(predicted, str):
                claim += f": it is predicted to have {predicted.describe()} {self.CHIEF_WORDS} in 1,000 km"
            return f"{claim}{', and the simulation DISAGREED' if tone is Tone.BAD else ''}."
        gain = self._gain(contest)
        if tone is Tone.BAD:
            rivals = f", and does not beat a simple rule ({', '.join(contest.unbeaten)})" if contest.unbeaten else ""
            return f"Do not rely on the prediction, which a check DISAGREED with: this controller {gain}{rivals}."
        if not contest.never_waiting[self.CHIEF]:
            return f"These legs cannot show a gain, as never waiting has no {self.CHIEF_WORDS}; this controller {gain}."
        if better := [name for name, is_better in contest.unbeaten.items() if is_better]:
            return f"A simple rule ({', '.join(better)}) does better here than this controller, which {gain}."
        if contest.unbeaten:
            names = ", ".join(contest.unbeaten)
            return (
                f"As far as these legs can tell, a simple rule ({names}) is as good as this controller, which {gain}."
            )
        return f"This controller {gain}, and beats each simple rule that was given that time."

    def _gain(self, contest: Contest) -> str:
        picked = contest.picked

        def change(quantity: str, words: str) -> str:
            ours, theirs = (self.units.legs_in_1000_km * one[quantity] for one in (picked, contest.never_waiting))
            return f"{words} from {rounded(theirs)} to {rounded(ours)}"

        if not math.isfinite(picked["extra_time"]):
            return "never drove"
        changes = [f"{change(self.CHIEF, self.CHIEF_WORDS)} in 1,000 km"]
        changes += [change("any_contact", "all contacts")] if "any_contact" in picked else []
        return f"takes {' and '.join(changes)}, for {rounded(100 * picked['extra_time'])} % more time"

    def table(self, rows: list[Row], contest: Contest | None, name: str) -> PageTable:
        header = ["", f"Predicted ({100 * self.bundle.confidence:g} % interval)"]
        cells = [[row.label, row.predicted(self.bundle.simulated_predictions)] for row in rows]
        if contest is None:
            return PageTable(header, [line for line in cells if not isinstance(line[1], str)], id=name)
        header += ["This controller", "Never waiting", f"Best rule: {contest.rule_name}"]
        for row, line in zip(rows, cells, strict=True):
            line += [row.measured(rates) for rates in (contest.picked, contest.never_waiting, contest.rule)]
        return PageTable(header, cells, id=name, marked_column=2)

    def footnote(self) -> str:
        hours = "Hours are those that the work takes without waiting, and a leg counts at most once."
        if not self.results:
            return hours
        legs = self.results.verdict.tally.legs
        kilometres = rounded(legs * self.units.leg_metres / 1000)
        measured = f"The last three columns were measured on the same {legs:,} legs ({kilometres} km)"
        return f"{measured} of {self.results.source}. {hours}"

    def doubts(self) -> list[str]:
        """A recording that is too short, contexts with few samples, or a weak check."""
        found: list[str] = []
        if self.results:
            verdict = self.results.verdict
            if verdict.conclusion == CANNOT_TELL:
                # A verdict of an earlier release does not keep its resolution.
                weak = [one for one in verdict.comparisons if one.conclusion == CANNOT_TELL]
                errors = [f"{one.short_name} {rounded(one.resolution, UP)} times off" for one in weak]
                passed = f": it would pass {', or '.join(errors)}" if errors else ""
                found.append(f"the validation is too weak to confirm the prediction{passed}")
            found += [*filter(None, [verdict.which_failed]), *verdict.caveats]
        found += self.bundle.provenance.get("notes", [])
        said = set(self.bundle.policy.caveats)  # among the assumptions
        return [note for note in dict.fromkeys(found) if note not in said]

    def assumptions(self) -> list[Assumption]:
        of_the_study = self.findings.assumptions() if self.findings else []
        return [*self.robot_assumptions(), *self._people_assumptions(), *of_the_study]

    def _people_assumptions(self) -> list[Assumption]:
        crowd = self.recording.get("name", "the crowd that was measured")
        return [
            Assumption(
                f"People are as many, and walk in the same way, as in {crowd}. {days_covered(self.recording)}".rstrip(),
                "A denser crowd is reported. The guarantee monitor warns once contacts or waits are provably past "
                "the prediction.",
            ),
            Assumption(
                "People take no notice of the robot. Real ones mostly step aside, so these contacts are not a "
                "forecast of injuries."
            ),
            Assumption(
                f"A person is a disc with a radius of {self.world.agent_radius:g} m, and nothing else is about."
            ),
        ]

    def sections(self) -> list[PageSection]:
        results, findings = self.results, self.findings
        checks: list[Block] = [verdict_table(results.verdict, f"In bulk, on {results.source}")] if results else []
        if results and results.verdict.scaled:
            scaled = dataclasses.replace(results.verdict, comparisons=results.verdict.scaled, unpredicted={})
            checks.append(
                verdict_table(scaled, f"As scaled to its traffic, {scaled.traffic:.2g} times the prediction's")
            )
        checks += [nodes_check(findings.verdict)] if findings else []
        sections = [
            *(self.result_sections(results) if results else []),
            PageSection("Predicted against observed", checks),
        ]
        if self.recording.get("parts"):
            rates = [self.units.by_distance(self.CHIEF_WORDS.capitalize(), self.CHIEF), MINUTES_LOST]
            sections.append(PageSection("The recording", recording_blocks(self.recording, rates)))
        return sections

    def animation(self) -> bytes | None:
        """Only of a made-up crowd, which needs Box2D: so it is imported only now."""
        if not (self.findings and self.results and self.recording.get("made_up")):
            return None
        return bytes(resolve(self.ANIMATE)(self.bundle, seed=self.findings.study.seed))

    def files(self) -> dict[str, str | bytes]:
        point = self.bundle.provenance.get("point", 0)
        return {"numbers/validation.csv": verdicts_csv([(point, self.results.verdict)] if self.results else [])}
