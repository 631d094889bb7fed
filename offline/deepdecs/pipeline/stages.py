"""The stages from a study to its bundle and its checks. Each first brings the stages before it up to date."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from deepdecs.io.datasets import Dataset
from deepdecs.io.networks import study_network
from deepdecs.pipeline import modelling, picking, quantifying
from deepdecs.pipeline.bundling import Picked
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.pipeline.validation import LoopValidation
from deepdecs.pipeline.workspace import BUNDLE, DRIVES, Files, Workspace, study_inputs
from deepdecs.quantify.evidence import Evidence
from deepdecs.report.content import Findings, Result
from deepdecs.report.page import ApplicationReport
from deepdecs.study.schema import Study
from deepdecs.study.sections import Simulation
from deepdecs.synthesis.results.front import Front
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle, unpack_perceiver, unzip_parts
from deepdecs_ros.errors import InfeasibleError, InputError, naming, suggest
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.sim.bundles import check_simulable
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores

#: A setup and a point from 1. None stands for the study's own setup, and for its rule.
Selection = tuple[str | None, int | None]


VERDICT, VALIDATION = "verdict.json", "validation.json"
# Each stage keeps its own drives. drives.csv is a copy of those that the last command was about.
_BULK_DRIVES, _NODES_DRIVES = "drives/validation.csv", "drives/nodes.csv"


class Checked(NamedTuple):
    """A check's result and, where there is one, the table of what was driven."""

    result: Result
    drives: str | None = None


def files_of(checked: Checked, result_file: str, drives_file: str) -> Files:
    drives = {drives_file: checked.drives} if checked.drives else {}
    return {result_file: to_json(checked.result.pack()), **drives}


class Application(ABC):
    """The work that differs between a mobile robot, the paper's world and a generic system. `Stages` caches it."""

    #: What its simulation measures. They are the keys of a study's `simulation` section.
    quantities: ClassVar[tuple[str, ...]] = ()

    def __init__(self, stages: "Stages") -> None:
        self.stages, self.study = stages, stages.study

    @classmethod
    @abstractmethod
    def check_study(cls, study: Study) -> None:
        """Raises ValueError, beginning with the key at fault, if the study does not suit this application."""

    @classmethod
    def completed(cls, study: Study) -> Study:
        """With the keys filled in that follow from the application."""
        return study

    @abstractmethod
    def data_files(self) -> dict[str, Path]:
        """Bring the data sets up to date, and give their files by role."""

    @abstractmethod
    def data_for(self, stage: str) -> Any:
        """Bring up to date what the application makes for the stage `train` or `quantify`, and give its checksums."""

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
        """The study's model as this application searches it, such as with an `own_search` over a list of candidates."""
        return model

    @abstractmethod
    def bundle(self, picked: Picked) -> Bundle:
        """The picked controller, with what is predicted of it."""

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

    def report(self, findings: Findings) -> ApplicationReport:
        """What the report says of the controller. Imported late, because Matplotlib is slow to load."""
        from deepdecs.report.model_report import ModelReport

        return ModelReport(findings)


class Stages:
    """A property named after a stage runs it if need be, and gives a checksum of its files."""

    def __init__(self, study: Study, path: Path, out: Path, cores: Cores, application: type[Application]) -> None:
        self.study, self.path, self.out, self.cores = application.completed(study), path, out, cores
        self._input_files = {"study": path, **study.input_files()}
        self.workspace = Workspace(out, list(self._input_files.values()))
        self.selection: Selection | None = None
        self.picker = functools.cache(self._make_picker)
        self.application = application(self)

    @property
    def simulation(self) -> Simulation:
        """The study's section, or its defaults."""
        return self.study.simulation or Simulation()

    def run(self, stage: str, produce: Callable[[], Files], *, after: Any = None, force: bool = False) -> str:
        """`after` is whatever the stage depends on beside the study, such as earlier stages' checksums."""
        return self.workspace.stage(stage, [study_inputs(self.study, stage), after], produce, force=force)

    def is_current(self, stage: str, *, after: Any) -> bool:
        return self.workspace.is_current(stage, [study_inputs(self.study, stage), after])

    @functools.cached_property
    def trained(self) -> str | None:
        """None if the study gives a trained network."""
        study, config = self.study, self.study.network
        if not (config and config.train):
            return None
        training, application = config.train, self.application
        study = study.model_copy(update={"classes": application.network_classes})
        return self.run(
            "train",
            lambda: study_network.train(study, config, training, application.training_set()),
            after=application.data_for("train"),
        )

    @functools.cached_property
    def quantified(self) -> str:
        modelling.check_model(self.study)
        made_from = [self.application.data_for("quantify"), self.trained, *study_network.network_files(self.study)]
        made_from.append(modelling.looks_at_one_object(self.study))
        return self.run("quantify", self.application.quantify, after=made_from)

    @functools.cached_property
    def evidence(self) -> Evidence:
        _ = self.quantified
        return Evidence.unpack(self.workspace.read("evidence.json"))

    @functools.cached_property
    def _model(self) -> MeasuredModel:
        return self.application.adapted(modelling.measured_model_of(self.study, self.evidence))

    @functools.cached_property
    def synthesised(self) -> str:
        def produce() -> Files:
            return modelling.synthesise(self.study, self._model, self.evidence, self.out, self.cores.cluster)

        return self.run("synthesise", produce, after=self.quantified)

    @property
    def own_setup(self) -> str:
        """The setup with all of the study's verifiers."""
        return list(modelling.setups_of(self.study))[-1]

    def setup(self, name: str) -> tuple[MeasuredModel, Evidence]:
        kept = modelling.setups_of(self.study)[name]
        model = self._model if name == self.own_setup else self._model.setup(kept)
        return model, self.evidence.keeping(kept)

    def front(self, setup: str) -> Front:
        _ = self.synthesised
        known = modelling.setups_of(self.study)
        if setup not in known:
            raise InputError(f"{self.path}: there is no setup '{setup}' to select from{suggest(setup, known)}")
        stored = self.workspace.read("setups.json")["setups"][setup]
        if not stored:
            raise InfeasibleError(f"no controller of the setup '{setup}' was found that meets the constraints")
        return Front.unpack(stored["front"])

    def perceiver(self, setup: str) -> Perceiver | None:
        if not self.study.network:
            return None
        whole = unpack_perceiver(unzip_parts(self.out / quantifying.PERCEIVER))
        kept = modelling.setups_of(self.study)[setup]
        return whole.with_verifiers([entry for entry in whole.settings if entry.name in kept])

    def bundle(self) -> Bundle:
        """The bundle of `selection`. Without one, a point selected by hand is kept until its front changes."""
        earlier = [self.quantified, self.synthesised]
        if self.selection is None:
            stored = self.workspace.read("selection.json")
            stands = stored and self.is_current("select", after=[earlier, stored])
            self.selection = tuple(stored) if stands else (None, None)
        setup, point = self.selection

        def produce() -> Files:
            bundle = self._select(setup or self.own_setup, point)
            self.workspace.verify("quantify", "synthesise")
            content, file = bundle.to_bytes(), self.out / BUNDLE
            if not (file.is_file() and file.read_bytes() == content):
                self.workspace.discard_results(keep=["validate"] if self.stored_validation(bundle)[0] else [])
            return {BUNDLE: content, "selection.json": to_json(self.selection)}

        self.run("select", produce, after=[earlier, self.selection])
        return Bundle.load(self.out / BUNDLE)

    def _select(self, setup: str, point: int | None) -> Bundle:
        front = self.front(setup)
        if point is not None and not 1 <= point <= len(front):
            raise InputError(f"there is no point {point}: the front of '{setup}' has {len(front)}")
        index = self.picker(setup).point() if point is None else point - 1
        checksum_of = self.workspace.checksum_of
        checksums = {f"{role} ({path.name})": checksum_of(path) for role, path in self._input_files.items()}
        model, evidence = self.setup(setup)
        perceiver, by_rule = self.perceiver(setup), point is None
        return self.application.bundle(
            Picked(self.study, setup, model, evidence, perceiver, front, index, by_rule, checksums)
        )

    def _make_picker(self, setup: str) -> picking.Picker:
        return picking.Picker(self.study, self.setup(setup)[0], self.front(setup))

    def simulate(self, *, legs: int | None, again: bool) -> Verdict | LoopValidation:
        """Runs the bundle through the nodes. Unless `again`, an up-to-date verdict is reused."""
        application, bundle = self._checked_application(), self.bundle()
        count = legs or self.simulation.legs or 0

        def produce() -> Files:
            return files_of(application.simulate(self.out / BUNDLE, count), VERDICT, _NODES_DRIVES)

        self.run("simulate", produce, after=[bundle.id, count], force=again)
        if again:
            self.workspace.copy_output("simulate", _NODES_DRIVES, DRIVES)
        return application.unpack_verdict(self.workspace.read(VERDICT))

    def validate(self, *, journeys: int | None, legs: int | None, cores: Cores) -> Result:
        application = self._checked_application()
        with naming(self.path):
            size = application.validation_size(journeys=journeys, legs=legs)
        return self._validated(application, size, cores)

    def validate_within_a_run(self) -> Result:
        """The validation stage of `deepdecs run`. A longer one that is up to date is kept."""
        application = self._checked_application()
        _, stored_size = self.stored_validation(self.bundle())
        return self._validated(application, max(application.size_within_a_run, stored_size), self.cores)

    def stored_verdict(self, bundle: Bundle) -> Verdict | LoopValidation | None:
        stored = self.workspace.read(VERDICT)
        is_current = stored and stored.get("bundle") == bundle.id
        return self._checked_application().unpack_verdict(stored) if is_current else None

    def stored_validation(self, bundle: Bundle) -> tuple[Result | None, int]:
        """The validation that is up to date and its size, or else None and 0."""
        if self.can_be_checked() and (stored := self.workspace.read(VALIDATION)):
            application = self.application
            inputs = application.validation_inputs(bundle)
            with contextlib.suppress(LookupError, TypeError, ValueError):  # the file of another application's study
                result, size = application.unpack_validation(stored)
                if self.is_current("validate", after=[*inputs, size]):
                    return result, size
        return None, 0

    def _validated(self, application: Application, size: int, cores: Cores) -> Result:
        bundle = self.bundle()
        if application.has_simulator:
            check_simulable(bundle)

        def produce() -> Files:
            return files_of(application.validate(bundle, size, cores), VALIDATION, _BULK_DRIVES)

        self.run("validate", produce, after=[*application.validation_inputs(bundle), size])
        self.workspace.copy_output("validate", _BULK_DRIVES, DRIVES)
        return application.unpack_validation(self.workspace.read(VALIDATION))[0]

    def can_be_checked(self) -> bool:
        """A mobile robot, or the paper's, needs the study's `simulation` section. Any other model is its own plant."""
        return bool(self.study.simulation or not self.application.quantities)

    def _checked_application(self) -> Application:
        if not self.can_be_checked():
            raise InputError(f"{self.path}: the study has no `simulation` section")
        return self.application
