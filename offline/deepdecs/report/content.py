"""What the report says, apart from how it looks."""

import decimal
import functools
import math
import shlex
from dataclasses import dataclass
from typing import Any

from deepdecs.design.design import PERFECT
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.front import Front
from deepdecs.validation.journeys import Validation
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.bundle import Bundle
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.simulation.verdict import Verdict


@dataclass(frozen=True)
class Findings:
    study: Study
    arguments: list[str]  # those that make a command work on this study and these results
    bundle: Bundle
    evidence: dict[str, Any]  # evidence.json
    comparison: dict[str, Any]  # setups.json
    verdict: Verdict | None
    validation: Validation | None

    @functools.cached_property
    def fronts(self) -> dict[str, Front]:
        return {name: Front.unpack(setup["front"]) for name, setup in self.comparison["setups"].items() if setup}

    def command(self, name: str, *more: str) -> str:
        return shlex.join(["deepdecs", name, *self.arguments, *more])

    def points(self) -> list[list[dict[str, str]]]:
        """For each front, what hovering each of its points shows."""
        return [
            [
                {
                    "title": f"{name}, point {number}: "
                    + ", ".join(f"{o} = {v:.6g}" for o, v in zip(front.objectives, values, strict=True)),
                    "controller": ", ".join(
                        f"{key} = {value:g}" for key, value in controller.items() if key not in front.dropped
                    ),
                    "command": ""
                    if name == PERFECT
                    else self.command("select", "--setup", name, "--point", str(number)),
                }
                for number, (values, controller) in enumerate(zip(front.values, front.controllers, strict=True), 1)
                if all(map(math.isfinite, values))
            ]
            for name, front in self.fronts.items()
        ]

    def guarantees(self) -> list[dict[str, str]]:
        """Each objective's bad end, rounded outwards."""
        rows = []
        for name, one in self.bundle.predictions.items():
            low, high = _rounded(one.low, decimal.ROUND_FLOOR), _rounded(one.high, decimal.ROUND_CEILING)
            claim = f"at least {low}" if self.study.requirements.objectives[name].maximise else f"at most {high}"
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
        if not self.bundle.provenance["picked_by_rule"]:
            return "selected by its number, not by the study's rule"
        pick = self.study.pick
        limits = [f"{name} ≥ {value:g}" for name, value in pick.at_least.items()]
        limits += [f"{name} ≤ {value:g}" for name, value in pick.at_most.items()]
        scope = (
            " over the whole interval"
            if self.study.search.confidence
            else " by the estimate, not over the whole interval"
        )
        best = pick.best or next(iter(self.bundle.predictions))
        return f"the best in {best}" + (f" among those with {' and '.join(limits)}{scope}" if limits else "")

    def assumptions(self) -> list[str]:
        study, sizes = self.study, self.bundle.counts.sum(axis=(0, 2))
        tested = ", ".join(f"{size:,} of class {name}" for size, name in zip(sizes, study.classes, strict=True))
        found = [
            f"Inputs in use resemble the test set ({tested}), and given the class, errors are independent.",
            f"The system behaves as {study.model.file.name} says, and decides once in each of its controller's turns.",
            "The model's constants are exact"
            + (
                f", except {', '.join(study.model.measured)}, whose sampling error is included."
                if study.model.measured
                else "."
            ),
        ]
        if study.matrices:
            found.append(f"The counts in {study.matrices.file.name} are right. They were given, not measured here.")
        if study.data.allow_overlap:
            found.append("The study allows test inputs that also occur in the training or calibration set.")
        return found + [f"Caveat on {caveat}." for caveat in self.bundle.policy.caveats] + self.comparison["warnings"]

    def matrices(self) -> list[tuple[str, Array]]:
        policy = self.bundle.policy
        outcomes = (
            zip(policy.verifiers, outcome_values(n, policy.grades), strict=True) for n in range(len(self.bundle.counts))
        )
        titles = [
            ", ".join(verifier.describe(grade) for verifier, grade in outcome) or "all inputs" for outcome in outcomes
        ]
        return list(zip(titles, self.bundle.counts, strict=True))


def _rounded(value: float, direction: str) -> str:
    return (
        f"{decimal.Context(5, direction).create_decimal(repr(value)).normalize():f}"
        if math.isfinite(value)
        else str(value)
    )
