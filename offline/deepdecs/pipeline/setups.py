"""The fronts of a model with each set of its verifiers, searched so that more verifiers never give a worse one.

A controller for fewer verifiers is also one for more: it ignores the others (the paper's Theorem 4). So a search that
is not proven at once starts from the fronts of the setups just below it.
"""

import dataclasses
import itertools
from collections.abc import Sequence

from deepdecs.feedback import quietly
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.synthesis.results.front import Front, SearchInterrupted
from deepdecs.synthesis.search.strategy import SearchOptions, WarmStarts
from deepdecs_ros.errors import InfeasibleError, InputError
from deepdecs_ros.perception.outcomes import outcome_number, outcome_values

Setup = tuple[str, ...]
_MAX_VERIFIERS_FOR_ALL_SUBSETS = 4
#: Of the budget, for all the smaller setups together, where nobody asked for their fronts.
_WARM_START_SHARE = 0.3


def subsets(verifiers: Sequence[str]) -> list[Setup]:
    """The sets of verifiers to compare, the smallest first. The last has them all."""
    count = len(verifiers)
    sizes = range(count + 1) if count <= _MAX_VERIFIERS_FOR_ALL_SUBSETS else (0, 1, count)
    return [kept for size in sizes for kept in itertools.combinations(verifiers, size)]


class Setups:
    def __init__(
        self, model: MeasuredModel, options: SearchOptions, confidence: float | None, *, compared: bool
    ) -> None:
        """If the smaller setups are `compared` too, each has the whole budget. If not, they share a part of it."""
        self._options, self._confidence, self._compared = options, confidence, compared
        self._all = subsets([verifier.name for verifier in model.evidence.verifiers] if model.evidence else [])
        self._models = {self._all[-1]: model}
        self._fronts: dict[Setup, Front | None] = {}

    def model(self, setup: Setup) -> MeasuredModel:
        if setup not in self._models:
            self._models[setup] = self._models[self._all[-1]].setup(setup)
        return self._models[setup]

    def main_front(self, classes: Sequence[str] = ()) -> Front:
        """With all the verifiers. Raises as `MeasuredModel.front` does."""
        options = dataclasses.replace(self._options, starts=self._starts(self._all[-1]))
        return self.model(self._all[-1]).front(options, confidence=self._confidence, classes=classes)

    def smaller_front(self, setup: Setup) -> Front | None:
        """None if it has no controller, or if the requirements name what it does not perceive."""
        if setup not in self._fronts:
            share = 1 if self._compared else _WARM_START_SHARE / (len(self._all) - 1)
            budget = share * self._options.budget
            options = dataclasses.replace(self._options, budget=budget, starts=self._starts(setup))
            self._fronts[setup] = side_front(self.model(setup), options, self._confidence)
        return self._fronts[setup]

    def _starts(self, setup: Setup) -> WarmStarts | None:
        inside = [other for other in self._all if set(other) < set(setup)]
        below = [other for other in inside if len(other) == len(inside[-1])]

        def controllers() -> list[dict[str, float]]:
            fronts = [(other, self.smaller_front(other)) for other in below]
            return [one for other, front in fronts if front for one in self._lifted(front, other, setup)]

        return WarmStarts(controllers, self._compared or setup != self._all[-1]) if below else None

    def _lifted(self, front: Front, smaller: Setup, larger: Setup) -> list[dict[str, float]]:
        """The front's controllers, with each outcome of the larger setup treated as the smaller one sees it."""
        small, large = self.model(smaller).deployed, self.model(larger).deployed
        assert small.evidence
        assert large.evidence
        sources = {name: name for name in large.program.parameters}
        for outcome, copies in enumerate(large.augmented.parameter_copies):
            grades = dict(zip(larger, outcome_values(outcome, large.evidence.grades), strict=True))
            seen_as = outcome_number([grades[name] for name in smaller], small.evidence.grades)
            originals = small.augmented.parameter_copies[seen_as]
            sources |= {copy: originals.get(name, name) for name, copy in copies.items()}
        return [{name: one[source] for name, source in sources.items()} for one in front.controllers]


def can_state_requirements(model: MeasuredModel) -> bool:
    """False if the requirements name a verifier or a prediction that this setup lacks."""
    try:
        _ = model.deployed.requirements
    except InputError:
        return False
    return True


def side_front(model: MeasuredModel, options: SearchOptions, confidence: float | None) -> Front | None:
    """A front for comparison or as a warm start, without logging or a checkpoint. None if infeasible."""
    if not can_state_requirements(model):
        return None
    try:
        with quietly():
            return model.front(dataclasses.replace(options, checkpoint=None, recheck_seconds=1), confidence=confidence)
    except InfeasibleError:
        return None
    except SearchInterrupted:
        raise KeyboardInterrupt from None  # this is not the front that was asked for
