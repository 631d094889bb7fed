"""What a study found, and what the report says of its model in any application."""

import functools
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from deepdecs.pipeline.measured_model import PERFECT, MeasuredModel
from deepdecs.pipeline.validation import LoopValidation
from deepdecs.report.page import DOWN, UP, Assumption, rounded
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.front import Front
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.sim.verdict import Verdict

_FULL_DIGITS = 5
_CONSTANTS_NAMED = 4


class Result(Protocol):
    """What a check of a prediction found. A `Verdict` is one, and so are the results of any validation."""

    @property
    def agrees(self) -> bool: ...

    @property
    def conclusion(self) -> str: ...

    def describe(self) -> str: ...

    def pack(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Findings:
    """All that a study's report is made from."""

    study: Study
    arguments: list[str]  # those that make a command work on this study and these results
    bundle: Bundle
    evidence: dict[str, Any]  # evidence.json
    comparison: dict[str, Any]  # setups.json
    verdict: Verdict | None
    validation: Result | None
    model: MeasuredModel | None = None  # of the bundle's setup
    closed_loops: Sequence[LoopValidation] = ()  # of a study whose model is its plant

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
        """Each prediction in full, with its bad end rounded outwards."""
        rows = []
        for name, one in self.bundle.predictions.items():
            low, high = rounded(one.low, DOWN, _FULL_DIGITS), rounded(one.high, UP, _FULL_DIGITS)
            goal = self.study.requirements.objectives.get(name)
            claim = f"at least {low}" if goal and goal.maximise else f"at most {high}"
            estimate, interval = rounded(one.value, digits=_FULL_DIGITS), f"{low} to {high}"
            rows.append({"name": name, "claim": claim, "estimate": estimate, "interval": interval, "query": one.query})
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
        is_robust = self.study.search.confidence
        scope = "over the whole interval" if is_robust else "by the estimate, not over the whole interval"
        return f"{best} among those with {' and '.join(limits)} {scope}"

    def assumptions(self) -> list[Assumption]:
        """What the model and the study take for granted, in any application. Nothing on the robot checks these."""
        study, measured = self.study, ", ".join(self.study.model.measured)
        if len(study.model.measured) > _CONSTANTS_NAMED:
            measured = f"the {len(study.model.measured)} that were measured"
        exceptions = f", except {measured}, whose sampling error is included" if measured else ""
        found = [
            f"The system behaves as {study.model.file.name} says, and decides once in each of its controller's turns.",
            f"The model's constants are exact{exceptions}.",
        ]
        if study.matrices:
            found.append(f"The counts in {study.matrices.file.name} are right. They were given, not measured here.")
        if study.data.allow_overlap:
            found.append("The study allows test inputs that also occur in the training or calibration set.")
        found += [f"Caveat on {caveat}." for caveat in self.bundle.policy.caveats] + self.comparison["warnings"]
        return [Assumption(text) for text in found]

    def matrices(self) -> list[tuple[str, Array]]:
        """Each verifier outcome in words, with its counts (true class, predicted class)."""
        policy, found = self.bundle.policy, []
        for outcome, counts in enumerate(self.bundle.counts):
            graded = zip(policy.verifiers, outcome_values(outcome, policy.grades), strict=True)
            found.append((", ".join(verifier.describe(grade) for verifier, grade in graded) or "all inputs", counts))
        return found
