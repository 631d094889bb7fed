"""The paper's validation: every controller on a front, over many journeys of several lengths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepdecs.feedback import progress
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.sim.paper.verdict import judge, observed_values
from deepdecs_ros.sim.verdict import AGREES, CANNOT_TELL, DISAGREES, SIGNIFICANCE, Tally, Verdict
from deepdecs_ros.workers import Cores

PAPER_JOURNEYS = 100


@dataclass(frozen=True)
class Validation:
    """What `journeys` journeys of each of the `lengths` showed."""

    journeys: int
    lengths: list[int]
    verdicts: list[Verdict]  # one for each controller, over all its legs
    #: For each compared quantity and each length: how far one journey is from the prediction, on average.
    errors: dict[str, list[float]]

    @property
    def conclusion(self) -> str:
        """It agrees if no controller is rejected and some are confirmed: the safest hardly ever collide."""
        found = {verdict.conclusion for verdict in self.verdicts}
        return next(one for one in (DISAGREES, AGREES, CANNOT_TELL) if one in found)

    @property
    def agrees(self) -> bool:
        return self.conclusion == AGREES

    def describe(self) -> str:
        """As the commands print it."""
        failed = [number for number, verdict in enumerate(self.verdicts, 1) if verdict.conclusion == DISAGREES]
        weak = sum(verdict.conclusion == CANNOT_TELL for verdict in self.verdicts)
        agreeing = len(self.verdicts) - len(failed) - weak
        lines = [
            f"{len(self.verdicts)} controllers, each over {self.journeys} journeys of "
            f"{', '.join(f'{length:,}' for length in self.lengths)} legs: {agreeing} agree "
            f"with their prediction, at a {100 * SIGNIFICANCE:g} % level for all together"
        ]
        if weak:
            lines.append(f"  of {weak}, the check CANNOT TELL: too few collisions are expected in so many legs")
        lines += [
            f"  mean error of a journey's {name}: " + ", ".join(f"{e:.2g}" for e in errors)
            for name, errors in self.errors.items()
        ]
        if failed:
            first = f"Point {failed[0]}: {self.verdicts[failed[0] - 1].describe()}"
            lines.append(f"Points {', '.join(map(str, failed[:20]))} DISAGREE. {first}")
        return "\n".join(lines)

    def pack(self) -> dict[str, Any]:
        """As it is stored in JSON."""
        return {"agrees": self.agrees, **vars(self), "verdicts": [verdict.pack() for verdict in self.verdicts]}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Validation":
        """The reverse of `pack`."""
        errors = {name: [float(error) for error in row] for name, row in stored["errors"].items()}
        return cls(stored["journeys"], stored["lengths"], [Verdict.unpack(one) for one in stored["verdicts"]], errors)


def validate(
    perceiver: Perceiver,
    policies: Sequence[Policy],
    predictions: Sequence[Mapping[str, Prediction]],
    *,
    journeys: int,
    lengths: Sequence[int],
    seed: list[int],
    cores: Cores,
    confidence: float = 0.95,
) -> Validation:
    """Each journey has a seed of its own and the sums are taken in order, so the workers do not change the result."""
    with optional_imports():
        from deepdecs_ros.sim.paper import journeys as simulation
    jobs = [
        (index, simulation.Journey(legs, [*seed, index, number]))
        for index, legs in enumerate(lengths)
        for number in range(journeys)
    ]
    expected = {name: np.array([one[name].value for one in predictions]) for name in predictions[0]}
    totals, errors = np.zeros((len(policies), 4)), {name: np.zeros(len(lengths)) for name in expected}
    fleet = simulation.Fleet.of(perceiver, policies)
    with (
        cores.processes(fleet) as pool,
        progress("validating", journeys * sum(lengths)) as advance,
    ):
        results = pool.map(simulation.drive_journey, (journey for _, journey in jobs))
        for (index, journey), sums in zip(jobs, results, strict=True):  # sums: (controllers, 4), as in a Tally
            totals += sums
            for name, error in errors.items():
                error[index] += np.abs(observed_values(sums)[name] - expected[name]).mean() / journeys
            advance(journey.legs)
    verdicts = [
        judge(
            predicted, Tally(int(legs), int(hits), seconds, squares), controllers=len(policies), confidence=confidence
        )
        for predicted, (legs, hits, seconds, squares) in zip(predictions, totals.tolist(), strict=True)
    ]
    return Validation(journeys, list(lengths), verdicts, {name: error.tolist() for name, error in errors.items()})
