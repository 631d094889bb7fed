"""What the pipeline asks of a study's world. docs/architecture.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

from deepdecs.io.datasets import Dataset
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.pipeline.bundling import Picked
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.pipeline.workspace import Files
from deepdecs.study.schema import Study
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.kind import WorldKind
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.workers import Cores

if TYPE_CHECKING:
    from deepdecs.pipeline.stages import Stages
    from deepdecs.report.account import Account
    from deepdecs.report.content import Findings

_NO_ROBOT = "this world has no simulated robot for the nodes to drive; `validate` checks it in bulk"


class Result(Protocol):
    """What a check of a prediction found. A `Verdict` is one, and so are the results of each world's validation."""

    @property
    def agrees(self) -> bool: ...

    def describe(self) -> str: ...

    def pack(self) -> dict[str, Any]: ...


class Checked(NamedTuple):
    """A check's result and, where the world keeps one, the table of what was driven."""

    result: Result
    drives: str | None = None


class Trial(NamedTuple):
    """A bundle that is to be checked without its study."""

    path: Path
    bundle: Bundle
    legs: int
    seed: int
    tracks: list[Path]  # tables and bags
    reading: TrackOptions
    cores: Cores
    changes: Changes = Changes()  # for the simulation node


class StudyWorld(ABC):
    """A study in its world. The pipeline decides what is out of date and in which order; the world does the work."""

    #: The same world on the robot.
    kind: ClassVar[type[WorldKind]]

    def __init__(self, stages: "Stages") -> None:
        self.stages, self.study = stages, stages.study

    @classmethod
    @abstractmethod
    def check_study(cls, study: Study) -> None:
        """Raises ValueError, beginning with the key at fault, if the study does not suit this world."""

    @classmethod
    def completed(cls, study: Study) -> Study:
        """With the keys filled in that follow from the world."""
        return study

    @abstractmethod
    def data_files(self) -> dict[str, Path]:
        """Bring the data sets up to date, and give their files by role."""

    @abstractmethod
    def data_for(self, stage: str) -> Any:
        """Bring up to date what the world makes for the stage `train` or `quantify`, and give its checksums."""

    @abstractmethod
    def training_set(self) -> Dataset: ...

    @abstractmethod
    def quantify(self) -> Files:
        """Fit the verifiers and count the network's errors. `perception.evidence_files` gives the files."""

    @property
    def network_classes(self) -> list[str]:
        """What the network's own outputs stand for."""
        return self.study.classes

    def adapted(self, model: MeasuredModel) -> MeasuredModel:
        """The study's model as this world searches it, such as with an `own_search` over a list of candidates."""
        return model

    @abstractmethod
    def bundle(self, picked: Picked) -> Bundle:
        """The picked controller, with what is predicted of it."""

    def account(self, findings: "Findings") -> "Account":
        """What the report says of the controller. An account is imported late, because Matplotlib is slow to."""
        from deepdecs.report.model_account import ModelAccount

        return ModelAccount(findings)


class SimulatedWorld(StudyWorld):
    """A world in which a prediction can be checked: through the ROS nodes, and in bulk."""

    def simulate(self, path: Path, legs: int) -> Checked:
        """Drive the study's bundle, which is stored at `path`, through the nodes. The result is a `Verdict`."""
        raise InputError(_NO_ROBOT)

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

    @classmethod
    def simulate_alone(cls, trial: Trial) -> Checked:
        """Like `simulate`."""
        raise InputError(_NO_ROBOT)

    @classmethod
    @abstractmethod
    def validate_alone(cls, trial: Trial) -> Checked:
        """Like `validate`."""

    @classmethod
    def report_alone(cls, trial: Trial, result: Any) -> Files:
        """The pages and figures on what `validate_alone` found."""
        return {}
