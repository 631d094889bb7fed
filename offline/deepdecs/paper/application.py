"""The paper's world: data sets and constants come from its simulation, and a front is validated over journeys."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deepdecs.feedback import progress
from deepdecs.paper import simulated_data
from deepdecs.paper.validation import PAPER_JOURNEYS, Validation, validate
from deepdecs.pipeline.bundling import PolicyMaker
from deepdecs.pipeline.generic import GenericApplication
from deepdecs.pipeline.quantifying import ROLES
from deepdecs.pipeline.study_checks import Checked
from deepdecs.quantify.evidence import Sample
from deepdecs.report.content import Findings
from deepdecs.report.page import Account
from deepdecs.study.fields import ensure
from deepdecs.study.schema import Study
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.sim.bundles import default_legs
from deepdecs_ros.workers import Cores


class PaperApplication(GenericApplication):
    quantities = ("collision_free", "leg_time")

    @classmethod
    def check_study(cls, study: Study) -> None:
        super().check_study(study)
        ensure(study.network or not study.simulation, "simulation: needs a network")

    def data_for(self, stage: str) -> Any:
        if stage == "train":
            return self._set_made("train")
        return [*map(self._set_made, ROLES), self._constants_measured()]

    def _set_made(self, role: str) -> str | None:
        source = getattr(self.study.data, role)
        if not (source and source.simulate):
            return None
        return self.stages.run(f"dataset ({role})", functools.partial(simulated_data.simulated_set, self.study, role))

    def _constants_measured(self) -> str | None:
        if not simulated_data.sample_count(self.study):
            return None
        return self.stages.run("dataset (constants)", functools.partial(simulated_data.measurements, self.study))

    def samples(self, perceiver: Perceiver | None) -> dict[str, Sample]:
        found = super().samples(perceiver) | simulated_data.samples_of(self.study, self.stages.out, perceiver)
        return {constant: found[constant] for constant in self.study.model.measured}

    def account(self, findings: Findings) -> Account:
        from deepdecs.paper.account import PaperAccount

        return PaperAccount(findings)

    def simulate(self, path: Path, legs: int) -> Checked:
        return simulate_in_nodes(path, legs or default_legs(Bundle.load(path)), self.study.seed)

    def validation_size(self, *, journeys: int | None, legs: int | None) -> int:
        if legs:
            raise InputError("in the paper's world a study is validated over --journeys, not --legs")
        return journeys or PAPER_JOURNEYS

    @property
    def size_within_a_run(self) -> int:
        return self.stages.simulation.journeys

    def validation_inputs(self, bundle: Bundle) -> list[Any]:
        """The whole front is driven, so it does not matter which point was picked."""
        return [self.stages.quantified, self.stages.synthesised, bundle.provenance["setup"]]

    def validate(self, bundle: Bundle, size: int, cores: Cores) -> Checked:
        stages, setup = self.stages, bundle.provenance["setup"]
        front, (model, evidence) = stages.front(setup), stages.setup(setup)
        maker = PolicyMaker(self.study, model, evidence)
        by_objective = (model.predictions(front, point, bundle.confidence) for point in range(len(front)))
        result = validate(
            bundle.perceiver(),
            [maker.policy(controller) for controller in front.controllers],
            [{quantity: named[name] for quantity, name in bundle.simulated.items()} for named in by_objective],
            journeys=size,
            lengths=stages.simulation.journey_legs,
            seed=[self.study.seed, simulated_data.STREAMS["validation"]],
            cores=cores,
            confidence=bundle.confidence,
        )
        return Checked(result)

    def unpack_validation(self, stored: Mapping[str, Any]) -> tuple[Validation, int]:
        return Validation.unpack(stored), stored["journeys"]


def simulate_in_nodes(path: Path, legs: int, seed: int) -> Checked:
    """Drive the bundle at `path` through the ROS nodes."""
    with optional_imports():
        from deepdecs_ros.nodes import composition
    with progress("simulating through the ROS nodes", legs) as advance:
        return Checked(composition.simulate(path, legs=legs, seed=seed, advance=advance))


def validate_in_bulk(bundle: Bundle, legs: int, seed: int, cores: Cores) -> Validation:
    """One journey of a bundle that comes without its study."""
    return validate(
        bundle.perceiver(),
        [bundle.policy],
        [bundle.simulated_predictions],
        journeys=1,
        lengths=[legs],
        seed=[seed, simulated_data.STREAMS["validation"]],
        cores=cores,
        confidence=bundle.confidence,
    )
