"""The stages that check a study's bundle: through the ROS nodes, and in bulk."""

import contextlib
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from deepdecs.pipeline.stages import Application, Stages
from deepdecs.pipeline.validation import LoopValidation
from deepdecs.pipeline.workspace import BUNDLE, DRIVES, Files
from deepdecs.report.content import Result
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.sim.bundles import check_simulable
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores

VERDICT, VALIDATION = "verdict.json", "validation.json"
# Each stage keeps its own drives. drives.csv is a copy of those that the last command was about.
_BULK_DRIVES, _NODES_DRIVES = "drives/validation.csv", "drives/nodes.csv"


class Checked(NamedTuple):
    """A check's result and, where there is one, the table of what was driven."""

    result: Result
    drives: str | None = None


class SimulatedApplication(Application):
    """An application in which a prediction can be checked: through the ROS nodes, and in bulk."""

    @property
    def has_simulator(self) -> bool:
        """Whether it has a simulator of its own, which the study's `simulation` section sets up."""
        return bool(self.quantities)

    @abstractmethod
    def simulate(self, path: Path, legs: int) -> Checked:
        """Drive the study's bundle, which is stored at `path`, through the nodes. 0 legs are its default."""

    def unpack_verdict(self, stored: Mapping[str, Any]) -> Verdict | LoopValidation:
        """The result in verdict.json."""
        return Verdict.unpack(stored) if self.has_simulator else LoopValidation.unpack(stored)

    def has_validation_of(self, bundle: Bundle) -> bool:
        return stored_validation(self.stages, bundle)[0] is not None

    @abstractmethod
    def validation_size(self, *, journeys: int | None, legs: int | None) -> int:
        """How much `validate` drives when the user asks for these. Raises InputError for a unit that it lacks."""

    @property
    @abstractmethod
    def size_within_a_run(self) -> int:
        """How much `validate` drives as a stage of `deepdecs run`."""

    def validation_inputs(self, bundle: Bundle) -> list[Any]:
        """What the validation depends on, beside the study and its size."""
        return [bundle.id, self.stages.synthesised]

    @abstractmethod
    def validate(self, bundle: Bundle, size: int, cores: Cores) -> Checked:
        """Drive the bundle and the rest of its front in bulk."""

    @abstractmethod
    def unpack_validation(self, stored: Mapping[str, Any]) -> tuple[Result, int]:
        """The result in validation.json, and its size."""


def simulate(stages: Stages, *, legs: int | None, again: bool) -> Verdict | LoopValidation:
    """Runs the bundle through the nodes. Unless `again`, an up-to-date verdict is reused."""
    application, bundle = _application(stages), stages.bundle()
    count = legs or stages.simulation.legs or 0

    def produce() -> Files:
        return files_of(application.simulate(stages.out / BUNDLE, count), VERDICT, _NODES_DRIVES)

    stages.run("simulate", produce, after=[bundle.id, count], force=again)
    if again:
        stages.workspace.copy_output("simulate", _NODES_DRIVES, DRIVES)
    return application.unpack_verdict(stages.workspace.read(VERDICT))


def validate(stages: Stages, *, journeys: int | None, legs: int | None, cores: Cores) -> Result:
    application = _application(stages)
    with naming(stages.path):
        size = application.validation_size(journeys=journeys, legs=legs)
    return _validated(stages, application, size, cores)


def validate_within_a_run(stages: Stages) -> Result:
    """The validation stage of `deepdecs run`. A longer one that is up to date is kept."""
    application = _application(stages)
    _, stored_size = stored_validation(stages, stages.bundle())
    return _validated(stages, application, max(application.size_within_a_run, stored_size), stages.cores)


def stored_verdict(stages: Stages, bundle: Bundle) -> Verdict | LoopValidation | None:
    stored = stages.workspace.read(VERDICT)
    return _application(stages).unpack_verdict(stored) if stored and stored.get("bundle") == bundle.id else None


def stored_validation(stages: Stages, bundle: Bundle) -> tuple[Result | None, int]:
    """The validation that is up to date and its size, or else None and 0."""
    if can_be_checked(stages) and (stored := stages.workspace.read(VALIDATION)):
        application = _application(stages)
        inputs = application.validation_inputs(bundle)
        with contextlib.suppress(LookupError, TypeError, ValueError):  # the file of another application's study
            result, size = application.unpack_validation(stored)
            if stages.is_current("validate", after=[*inputs, size]):
                return result, size
    return None, 0


def files_of(checked: Checked, result_file: str, drives_file: str) -> Files:
    drives = {drives_file: checked.drives} if checked.drives else {}
    return {result_file: to_json(checked.result.pack()), **drives}


def _validated(stages: Stages, application: SimulatedApplication, size: int, cores: Cores) -> Result:
    bundle = stages.bundle()
    if application.has_simulator:
        check_simulable(bundle)

    def produce() -> Files:
        return files_of(application.validate(bundle, size, cores), VALIDATION, _BULK_DRIVES)

    stages.run("validate", produce, after=[*application.validation_inputs(bundle), size])
    stages.workspace.copy_output("validate", _BULK_DRIVES, DRIVES)
    return application.unpack_validation(stages.workspace.read(VALIDATION))[0]


def can_be_checked(stages: Stages) -> bool:
    """A mobile robot, or the paper's, needs the study's `simulation` section. Any other model is its own plant."""
    return bool(stages.study.simulation or not stages.application.quantities)


def _application(stages: Stages) -> SimulatedApplication:
    if not (can_be_checked(stages) and isinstance(stages.application, SimulatedApplication)):
        raise InputError(f"{stages.path}: the study has no `simulation` section")
    return stages.application
