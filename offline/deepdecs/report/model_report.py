"""The report on a controller from its model alone, which suits any study."""

import functools

import numpy as np

from deepdecs.pipeline.measured_model import PERFECT, MeasuredModel
from deepdecs.report.content import Findings
from deepdecs.report.page import (
    Amount,
    ApplicationReport,
    Assumption,
    Block,
    Cell,
    PageSection,
    PageTable,
    Summary,
    Text,
    Tone,
    tone_of,
)
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.results.front import Front
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.sim.verdict import CANNOT_TELL

_OTHER_SETUPS = {"none": "With no verifier", PERFECT: "With perfect perception"}


class ModelReport(ApplicationReport):
    def __init__(self, findings: Findings) -> None:
        self.findings, self.bundle = findings, findings.bundle

    def summary(self) -> Summary:
        caveats = self.caveats()
        findings = self.findings
        decided = [loop for loop in findings.closed_loops if loop.conclusion != CANNOT_TELL]
        tone = tone_of(decided if findings.closed_loops else [findings.verdict, findings.validation], caveats)
        footnote = (
            f"The model's figures, with intervals that hold together at {100 * self.bundle.confidence:g} % confidence."
        )
        if set(self._others) & set(_OTHER_SETUPS.values()):
            first = _plain(next(iter(self.bundle.predictions)))
            footnote += f" Another setup shows the controller of its front that just matches this one in {first}"
            footnote += ", or else its best."
        assumptions = [one.text for one in self.assumptions()[:3]]
        return Summary(tone, self._verdict(tone), self._table(), footnote, assumptions, caveats)

    def caveats(self) -> list[str]:
        bundle, verdict = self.bundle, self.findings.verdict
        weakness = [verdict.weakness] if verdict and verdict.conclusion == CANNOT_TELL else []
        unsettled = [
            f"The closed loop {loop.method} {one.conclusion} on “{_plain(one.name)}”, because {one.reason}"
            for loop in self.findings.closed_loops
            for one in loop.comparisons
            if one.reason
        ]
        return [*unsettled, *bundle.provenance.get("notes", []), *weakness]

    def sections(self) -> list[PageSection]:
        blocks: list[Block] = []
        for loop in self.findings.closed_loops:
            rows: list[list[Cell]] = [
                [
                    one.name,
                    _amount(one.predicted, one.predicted_interval, one.is_probability),
                    _amount(one.observed, one.observed_interval, one.is_probability),
                    one.conclusion,
                ]
                for one in loop.comparisons
            ]
            caption = f"{loop.episodes:,} episodes of the model, {loop.method}"
            blocks.append(PageTable(["", "Predicted", "Observed", ""], rows, caption))
            blocks += [Text(f"Note: {note}.", faint=True) for note in loop.notes]
        return [PageSection("The closed loop", blocks)] if blocks else []

    def assumptions(self) -> list[Assumption]:
        classes, sizes = self.bundle.policy.classes, self.bundle.counts.sum(axis=(0, 2))
        tested = ", ".join(f"{size:,} of class {name}" for size, name in zip(sizes, classes, strict=True))
        return [
            Assumption(
                f"Inputs in use resemble the test set ({tested}).",
                "The drift monitor warns when the network's answers change. If true classes are sent to the guarantee "
                "monitor, it warns when the network's errors do.",
            ),
            self._dependence(),
            *self.findings.assumptions(),
        ]

    def _dependence(self) -> Assumption:
        model = self.findings.model
        if model and model.evidence and model.evidence.context.last_outcome:
            return Assumption(
                "The network's errors repeat from look to look as they do from row to row of the test set's groups."
            )
        text = "Given the class, the network's errors are independent of each other"
        if self.bundle.provenance.get("plant", {}).get("looks", 1) > 1:
            cause = "the study says so" if self.findings.study.data.independent_looks else "the data has no sequences"
            text += f", even between looks at one object, because {cause}. If errors repeat, the risk is far higher"
        check = "If true classes are sent to the guarantee monitor, it warns when neighbouring inputs are alike."
        return Assumption(f"{text}.", check)

    def _verdict(self, tone: Tone) -> str:
        claims = []
        for name, amount in self._amounts().items():
            _, low, high = amount.texts()
            maximise = self.findings.study.requirements.objectives[name].maximise
            bound = f"at least {low}" if maximise else f"at most {high}"
            claims.append(f"“{_plain(name)}” is {bound}{' %' * amount.is_share}")
        claim = " and ".join(claims)
        if tone is Tone.BAD:
            return f"Do not rely on this controller: the model says that {claim}, but the simulation DISAGREED."
        verdict, outcome = self.findings.verdict, "no simulation has checked that"
        if loops := self.findings.closed_loops:
            is_settled = any(loop.agrees for loop in loops)
            outcome = "the closed loop " + (
                "agreed with the prediction" if is_settled else "CANNOT TELL if that is right"
            )
        elif any(check and check.agrees for check in (self.findings.validation, verdict)):
            outcome = "the simulation agreed with the prediction"
        elif verdict or self.findings.validation:
            outcome = "the simulation was too short to tell whether that is right"
        return f"With this controller {claim}, at {100 * self.bundle.confidence:g} % confidence; {outcome}."

    def _amounts(self) -> dict[str, Amount]:
        """With a third digit where two would hide what the controllers differ in. They match in the first."""
        amounts = {}
        for row, (name, one) in enumerate(self.bundle.predictions.items()):
            own = Amount(one.value, (one.low, one.high), is_share=one.query.lstrip().startswith("P"))
            shown = [own._replace(value=float(values[row])).texts()[0] for values in self._others.values()]
            amounts[name] = own._replace(digits=3) if row and own.texts()[0] in shown else own
        return amounts

    def _table(self) -> PageTable:
        rows: list[list[Cell]] = []
        for row, (name, own) in enumerate(self._amounts().items()):
            better = "higher" if self.findings.study.requirements.objectives[name].maximise else "lower"
            theirs = [own._replace(value=float(values[row]), interval=None) for values in self._others.values()]
            rows.append([f"{_plain(name)} ({better} is better)", own, *theirs])
        return PageTable(["", "This controller", *self._others], rows, id="figures", marked_column=1)

    @functools.cached_property
    def _others(self) -> dict[str, Array]:
        """The objectives' values for what one could do in place of this controller, by a heading."""
        findings, bundle = self.findings, self.bundle
        others = _constant_controller(findings.model, bundle.policy) if findings.model else {}
        first = next(iter(bundle.predictions.values())).value
        for setup, heading in _OTHER_SETUPS.items():
            if setup in findings.fronts and setup != bundle.provenance["setup"]:
                others[heading] = _matching(findings.fronts[setup], first)
        return others


def _constant_controller(model: MeasuredModel, policy: Policy) -> dict[str, Array]:
    """One that always takes the same action, and not the safe one, if all parameters at 0 or all at 1 give one."""
    model = model.with_verifiers([])  # or an outcome that was never counted would force the safe action
    table = model.decisions
    for value in (0, 1):
        choices = table.choices(dict.fromkeys(model.program.parameters, value))
        controls = {control for row in choices.values() for control in row}
        if len(controls) != 1 or len({situation.predicted for situation in choices}) < len(policy.classes):
            continue
        control = dict(zip(table.control_names, controls.pop(), strict=True))
        name = next((one.name for one in policy.actions.values() if one.control == control), policy.safe_action)
        if name != policy.safe_action:
            evaluator = Evaluator(model.program, [one.query for one in model.requirements.objectives])
            column = np.full((len(evaluator.parameters), 1), float(value))
            if evaluator.valid(column)[0].all():
                return {f"Always “{name}”": evaluator.values(column)[:, 0]}
    return {}


def _matching(front: Front, first: float) -> Array:
    """The last point that is as good in the first objective. A front starts with its best in that."""
    as_good = front.values[:, 0] >= first if front.maximise[0] else front.values[:, 0] <= first
    return np.asarray(front.values[max(int(as_good.sum()) - 1, 0)])


def _amount(value: float, interval: tuple[float, float], is_share: bool) -> Cell:
    return "" if np.isnan(value) else Amount(value, interval, is_share, digits=3)


def _plain(name: str) -> str:
    return name.replace("_", " ")
