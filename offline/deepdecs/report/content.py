"""What the report says, apart from how it looks."""

import decimal
import functools
import math
import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepdecs.design.design import PERFECT
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.front import Front
from deepdecs.worlds.crowd.report.content import UNITS, world_assumptions
from deepdecs.worlds.crowd.results import SiteResults
from deepdecs.worlds.paper.validation import Validation
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.worlds.verdict import Verdict


@dataclass(frozen=True)
class Findings:
    """All that a study's report is made from."""

    study: Study
    arguments: list[str]  # those that make a command work on this study and these results
    bundle: Bundle
    evidence: dict[str, Any]  # evidence.json
    comparison: dict[str, Any]  # setups.json
    verdict: Verdict | None
    validation: Validation | SiteResults | None

    @property
    def journeys(self) -> Validation | None:
        """The validation, if it was in the paper's world."""
        return self.validation if isinstance(self.validation, Validation) else None

    @property
    def site(self) -> SiteResults | None:
        """The validation, if it was among people."""
        return self.validation if isinstance(self.validation, SiteResults) else None

    @functools.cached_property
    def fronts(self) -> dict[str, Front]:
        return {name: Front.unpack(setup["front"]) for name, setup in self.comparison["setups"].items() if setup}

    def command(self, name: str, *more: str) -> str:
        """A `deepdecs` command on this study and these results, quoted for a shell."""
        return shlex.join(["deepdecs", name, *self.arguments, *more])

    def points(self) -> list[list[dict[str, str]]]:
        """For each front, what hovering each of its points shows."""
        return [
            [self._point(setup, front, row) for row in range(len(front)) if np.isfinite(front.values[row]).all()]
            for setup, front in self.fronts.items()
        ]

    def _point(self, setup: str, front: Front, row: int) -> dict[str, str]:
        values = [f"{name} = {value:.6g}" for name, value in zip(front.objectives, front.values[row], strict=True)]
        parameters = [f"{key} = {value:g}" for key, value in front.controllers[row].items() if key not in front.dropped]
        return {
            "title": f"{setup}, point {row + 1}: {', '.join(values)}",
            "controller": ", ".join(parameters),
            "command": "" if setup == PERFECT else self.command("select", "--setup", setup, "--point", str(row + 1)),
        }

    def guarantees(self) -> list[dict[str, str]]:
        """Each objective's bad end, rounded outwards."""
        units = {name: UNITS[quantity] for quantity, name in self.bundle.simulated.items() if quantity in UNITS}
        rows = []
        for name, one in self.bundle.predictions.items():
            low, high = _rounded(one.low, decimal.ROUND_FLOOR), _rounded(one.high, decimal.ROUND_CEILING)
            claim = f"at least {low}" if self.study.requirements.objectives[name].maximise else f"at most {high}"
            if name in units and math.isfinite(one.high):
                claim += f" ({_rounded(100 * one.high, decimal.ROUND_CEILING, digits=3)} % {units[name]})"
            rows.append(
                {
                    "name": name,
                    "claim": claim,
                    "estimate": f"{one.value:.5g}",
                    "interval": f"{low} to {high}",
                    "query": one.query,
                }
            )
        return rows

    def rule(self) -> str:
        """How the controller was picked from its front."""
        if not self.bundle.provenance["picked_by_rule"]:
            return "selected by its number, not by the study's rule"
        pick = self.study.pick
        limits = [f"{name} ≥ {value:g}" for name, value in pick.at_least.items()]
        limits += [f"{name} ≤ {value:g}" for name, value in pick.at_most.items()]
        if pick.weights:
            goals = self.study.requirements.objectives
            terms = [f"{'−' if goals[name].maximise else '+'} {w:g} × {name}" for name, w in pick.weights.items()]
            best = "the least in " + " ".join(terms).removeprefix("+ ")
        else:
            best = f"the best in {pick.best or next(iter(self.bundle.predictions))}"
        if not limits:
            return best
        assured = self.study.search.confidence
        scope = "over the whole interval" if assured else "by the estimate, not over the whole interval"
        return f"{best} among those with {' and '.join(limits)} {scope}"

    def notes(self) -> list[str]:
        """What weakens the claim: a recording that is too short, contexts with few samples, or a weak check."""
        found = list(self.bundle.provenance.get("notes", []))
        if self.site:
            found += self.site.verdict.caveats
        said = set(self.bundle.policy.caveats)  # among the assumptions
        return [note for note in dict.fromkeys(found) if note not in said]

    def assumptions(self) -> list[str]:
        """What must be true for the guarantee to hold, a sentence each."""
        study, sizes = self.study, self.bundle.counts.sum(axis=(0, 2))
        tested = ", ".join(f"{size:,} of class {name}" for size, name in zip(sizes, study.classes, strict=True))
        alike = f"Inputs in use resemble the test set ({tested}), and given the class, errors are independent."
        measured = ", ".join(study.model.measured)
        exceptions = f", except {measured}, whose sampling error is included" if measured else ""
        found = [
            *(world_assumptions(self.bundle.world) if self.bundle.world else [alike]),
            f"The system behaves as {study.model.file.name} says, and decides once in each of its controller's turns.",
            f"The model's constants are exact{exceptions}.",
        ]
        if study.matrices:
            found.append(f"The counts in {study.matrices.file.name} are right. They were given, not measured here.")
        if study.data.allow_overlap:
            found.append("The study allows test inputs that also occur in the training or calibration set.")
        return found + [f"Caveat on {caveat}." for caveat in self.bundle.policy.caveats] + self.comparison["warnings"]

    def matrices(self) -> list[tuple[str, Array]]:
        """Each verifier outcome in words, with its counts (true class, predicted class)."""
        policy, found = self.bundle.policy, []
        for outcome, counts in enumerate(self.bundle.counts):
            graded = zip(policy.verifiers, outcome_values(outcome, policy.grades), strict=True)
            found.append((", ".join(verifier.describe(grade) for verifier, grade in graded) or "all inputs", counts))
        return found


def _rounded(value: float, direction: str, digits: int = 5) -> str:
    """In a direction of the `decimal` module."""
    if not math.isfinite(value):
        return str(value)
    return f"{decimal.Context(digits, direction).create_decimal(repr(value)).normalize():f}"
