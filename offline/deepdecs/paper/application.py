"""The paper's world: data sets and constants come from its simulation, and a front is validated over journeys."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.feedback import progress
from deepdecs.paper.validation import PAPER_JOURNEYS, Validation, validate
from deepdecs.pipeline.bundling import PolicyMaker
from deepdecs.pipeline.generic import GenericApplication
from deepdecs.pipeline.quantifying import ROLES, npz_bytes
from deepdecs.pipeline.stages import Checked
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.evidence import Sample
from deepdecs.report.content import Findings
from deepdecs.report.page import ApplicationReport
from deepdecs.study.fields import ensure
from deepdecs.study.schema import Study
from deepdecs.study.sections import Simulation
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.sim.bundles import default_legs
from deepdecs_ros.workers import Cores

_MEASUREMENTS = "data/measurements.npz"
# Every use of randomness has a stream of its own, so that no two sets share an input.
STREAMS = {name: number for number, name in enumerate((*ROLES, "measurements", "validation"), 1)}


def simulated_set(study: Study, role: str) -> Files:
    """One of the `ROLES`, drawn from the paper's world."""
    with optional_imports():
        from deepdecs_ros.sim.paper import sampling
    source = getattr(study.data, role)
    if len(study.classes) != 2:
        raise InputError(f"data.{role}: the simulation has 2 classes, and the study {len(study.classes)}")
    with progress(f"simulating the {role} set", source.simulate) as advance:
        seed = [study.seed, STREAMS[role]]
        inputs, labels = sampling.labelled_encounters(source.simulate, seed, balanced=source.balanced, advance=advance)
    return {f"data/{role}.npz": npz_bytes({"inputs": inputs, "labels": np.eye(2, dtype=np.uint8)[labels]})}


def sample_count(study: Study) -> int:
    """How many situations the simulation measures constants on; 0 if the model takes none from it."""
    return (study.simulation or Simulation()).samples * any(entry.quantity for entry in study.model.measured.values())


def measurements(study: Study) -> Files:
    """Samples of every quantity that the simulation can measure."""
    with optional_imports():
        from deepdecs_ros.sim.paper import sampling
    with progress("measuring the model's constants", sample_count(study)) as advance:
        seed = [study.seed, STREAMS["measurements"]]
        found = sampling.measure(sample_count(study), seed, advance=advance)
    fields = {
        f"{name}.{key}": value
        for name, one in found.items()
        for key, value in one._asdict().items()
        if value is not None
    }
    return {_MEASUREMENTS: npz_bytes(fields)}


def samples_of(study: Study, folder: Path, perceiver: Perceiver | None) -> dict[str, Sample]:
    """Each simulated constant's sums, kept by what the perceiver makes of each sample where that can matter."""
    stored = dict(np.load(folder / _MEASUREMENTS)) if sample_count(study) else {}
    return {
        constant: _simulated_sample(stored, entry.quantity, perceiver, len(study.classes))
        for constant, entry in study.model.measured.items()
        if entry.quantity
    }


def _simulated_sample(stored: dict[str, Array], quantity: str, perceiver: Perceiver | None, classes: int) -> Sample:
    if f"{quantity}.values" not in stored:
        known = {key.partition(".")[0] for key in stored}
        raise InputError(f"model.measured: the simulation measures no '{quantity}'{suggest(quantity, known)}")
    powers = stored[f"{quantity}.values"][:, None] ** np.arange(3)  # (samples, 3): 1, the value and its square
    sums, observations = powers.sum(axis=0), stored.get(f"{quantity}.observations")
    if observations is not None and perceiver:
        predicted, outcomes = perceiver.perceive(observations)
        sums = np.zeros((np.prod(perceiver.grades, dtype=int), classes, 3))
        np.add.at(sums, (outcomes, predicted), powers)
    return Sample(sums, float(stored[f"{quantity}.lowest"]), float(stored[f"{quantity}.highest"]))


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
        return self.stages.run(f"dataset ({role})", functools.partial(simulated_set, self.study, role))

    def _constants_measured(self) -> str | None:
        if not sample_count(self.study):
            return None
        return self.stages.run("dataset (constants)", functools.partial(measurements, self.study))

    def samples(self, perceiver: Perceiver | None) -> dict[str, Sample]:
        found = super().samples(perceiver) | samples_of(self.study, self.stages.out, perceiver)
        return {constant: found[constant] for constant in self.study.model.measured}

    def report(self, findings: Findings) -> ApplicationReport:
        from deepdecs.paper.report import PaperReport

        return PaperReport(findings)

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
            seed=[self.study.seed, STREAMS["validation"]],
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
        seed=[seed, STREAMS["validation"]],
        cores=cores,
        confidence=bundle.confidence,
    )
