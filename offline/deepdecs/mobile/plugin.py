"""What the crowd's robots share in a study. Each stage works on its own part of the crowd.

train fits the network, calibration the verifiers, and the two together give the front and the pick. The prediction
for the pick comes from test, which had no say in it. validation is left for checking that prediction.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from deepdecs.feedback import progress
from deepdecs.io.datasets import Dataset
from deepdecs.mobile.another_day import on_another_day
from deepdecs.mobile.days import Days
from deepdecs.mobile.limit_notes import limit_notes
from deepdecs.mobile.model_error import allowing_for_the_model
from deepdecs.mobile.parts import Crowd
from deepdecs.mobile.recordings.recording import read_recording
from deepdecs.mobile.results import SiteResults
from deepdecs.mobile.routes import route_notes
from deepdecs.mobile.sufficiency import allowing_for, shortness_notes
from deepdecs.pipeline import bundling
from deepdecs.pipeline.application import Checked, Result, SimulatedWorld, Trial
from deepdecs.pipeline.bundling import Picked
from deepdecs.pipeline.data_sets import Examples, npz_bytes
from deepdecs.pipeline.terms import Terms
from deepdecs.pipeline.workspace import Files, checksum
from deepdecs.quantify.evidence import Evidence
from deepdecs.study.schema import Study
from deepdecs.study.sections.fields import ensure
from deepdecs.study.sections.runtime import NamedRuntime
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.bundle.kind import resolve
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.installation import require
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.world import Crowding
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import MADE_UP, Site, fresh_site
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores

if TYPE_CHECKING:
    from deepdecs.pipeline.stages import Stages
    from deepdecs.report.account import Account
    from deepdecs.report.content import Findings

_EXAMPLES, _TRACKS = "data/train.npz", "data/tracks.csv"
_LEAST_COURSES = 20
_MAX_FRONT_POINTS = 16


class HeldOut(NamedTuple):
    """What driving through the test part showed."""

    evidence: Evidence  # in the form of the study's own
    sums: BlockSums | None  # what happened, if it was the picked controller itself that drove
    crowding: Crowding


class Course(NamedTuple):
    """The first `legs` legs of a site, on which a bundle is checked."""

    site: Site
    legs: int
    source: str  # as the results name the people
    notes: Sequence[str] = ()  # what weakens the check
    training: Site | None = None  # where rules may be tuned, if there is a study
    changes: Changes = Changes()  # for the simulation node


class CrowdWorld(SimulatedWorld):
    """A robot adds `kind`, `quantify` and the three abstract methods here."""

    #: The robot's `CrowdAccount`, as `module:Class`.
    account_class: ClassVar[str]
    #: Without one, its blocks of time go to the test part.
    has_calibration_part: ClassVar[bool] = True

    def __init__(self, stages: "Stages") -> None:
        super().__init__(stages)
        assert self.study.world and self.study.crowd, "check_study requires them"
        self.world = self.study.world.settings
        self.crowd = Crowd(self.study.crowd, self.world, self.study.seed, calibration=self.has_calibration_part)

    @abstractmethod
    def examples(self, site: Site, legs: int) -> tuple[Array, Array]:
        """Rows (n, features) for the network to learn from, and their classes (n,). Class 0 is the harmless one."""

    @abstractmethod
    def drive_test_part(self, picked: Picked) -> HeldOut: ...

    @classmethod
    @abstractmethod
    def drive_in_bulk(cls, bundle: Bundle, course: Course, front: Mapping[int, Policy], cores: Cores) -> Checked:
        """The bundle, the simple rules and the other policies of its `front`, by point. The result is `SiteResults`."""

    @classmethod
    def drive_through_nodes(cls, path: Path, course: Course) -> Checked:
        """With the Box2D robot behind the gate. The result is a `Verdict`."""
        verdict, tour = through_nodes(path, course)
        return Checked(verdict, tour.drives_csv())

    @classmethod
    def check_study(cls, study: Study) -> None:
        data, runtime = study.data, study.runtime
        ensure(study.crowd, "world: needs a `crowd`: a recording, or `made_up: true`")
        ensure(study.world, "crowd: needs a `world`, with the robot's speed and size")
        ensure(not (data.train or data.calibration or data.test), "data: a crowd study draws its sets from the crowd")
        ensure(not study.matrices, "matrices: a crowd study counts its own")
        ensure(study.network and not study.network.logits, "network: a crowd study needs `train` or a `file`")
        ensure(study.simulation, "simulation: a crowd study needs it, to say which objective predicts what")
        holds = [runtime.hold, *(action.hold for action in runtime.actions.values())] if runtime else []
        ensure(runtime and not any(holds), "runtime: a crowd study needs it, with no `hold`: that follows world.look")
        for verifier in study.verifiers:
            ensure(
                verifier.method != "local",
                f"verifiers: '{verifier.name}' would certify one person only; `gloro` holds for all at once",
            )

    @classmethod
    def completed(cls, study: Study) -> Study:
        """An action ends half a frame early, so that jitter cannot put off the next look by a whole frame."""
        assert study.world and study.runtime, "check_study requires them"
        world = study.world.settings
        runtime = NamedRuntime(**{**dict(study.runtime), "hold": world.look - world.frame_seconds / 2})
        return study.model_copy(update={"runtime": runtime})

    def data_files(self) -> dict[str, Path]:
        self.data_for("train")
        return {"train": self.stages.out / _EXAMPLES, "tracks": self.stages.out / _TRACKS}

    def data_for(self, stage: str) -> Any:
        def produce() -> Files:
            rows, labels = self.examples(self.crowd.site("train"), self.stages.simulation.samples)
            self.require_courses(labels, "train")
            return {_EXAMPLES: npz_bytes({"inputs": rows, "labels": labels}), _TRACKS: tracks_csv(self.crowd.tracks)}

        beside = self.crowd.companion_files
        return self.stages.run("dataset (crowd)", produce, after=beside or None) if stage == "train" else beside

    def require_courses(self, labels: Array, part: str) -> None:
        """Raises InputError if too few of a part's examples are of any class but the harmless one."""
        if (courses := np.count_nonzero(labels)) < _LEAST_COURSES:
            left, bottom, right, top = self.crowd.site(part).area
            raise InputError(
                f"{self.crowd.place}: the legs of the {part} part meet only {courses} collision courses, too few "
                "to learn from. Record for longer, raise simulation.samples, "
                "or check that the routes lie where people walk: "
                f"from ({left:.1f}, {bottom:.1f}) to ({right:.1f}, {top:.1f})"
            )

    def training_set(self) -> Dataset:
        path = self.stages.out / _EXAMPLES
        with np.load(path) as stored:
            return Examples(path, stored["inputs"], stored["labels"])

    def bundle(self, picked: Picked) -> Bundle:
        held_out, requirements = self.drive_test_part(picked), picked.model.requirements
        predictions, notes = self.predict(picked, held_out)
        compared = self.stages.simulation.compared
        days = Days(self.crowd.tracks, self.crowd.site("test"), held_out.sums)
        by_quantity = {quantity: predictions[name] for quantity, name in compared.items()}
        by_quantity, on_days = days.covering_a_new_day(by_quantity, picked.confidence)
        predictions |= {compared[quantity]: one for quantity, one in by_quantity.items()}
        recording = {**self.crowd.describe(), **days.describe(by_quantity)}
        doubts = limit_notes(requirements, self.study.pick if picked.by_rule else None, predictions)
        # Among people the monitor sees the objectives themselves, so it needs nothing of the model.
        bundle = bundling.make_bundle(picked, predictions, [Terms(None)] * len(requirements.queries))
        provenance = {**bundle.provenance, "recording": recording, "notes": [*doubts, *notes, *on_days]}
        if doubts:
            provenance["constraints_assured"] = False
        return dataclasses.replace(bundle, world=self.world, crowding=held_out.crowding, provenance=provenance)

    def predict(self, picked: Picked, held_out: HeldOut) -> tuple[dict[str, Prediction], list[str]]:
        """The predictions by objective, and notes on what makes them doubtful."""
        crowd, compared = self.crowd, self.stages.simulation.compared
        predictions = picked.model.predict_on(held_out.evidence, picked.controller, picked.confidence)
        by_quantity = {quantity: predictions[name] for quantity, name in compared.items()}
        model_notes: list[str] = []
        if held_out.sums is not None:
            by_quantity, model_notes = allowing_for_the_model(held_out.sums, by_quantity)
        by_quantity, notes = allowing_for(crowd.parts["test"].share_left_out(crowd.tracks), by_quantity)
        notes += model_notes
        notes += shortness_notes(by_quantity, crowd.name, crowd.tracks.watch.seconds)
        notes += route_notes(self.world, crowd.tracks, refuse=False)
        if thin := picked.model.thin(picked.controller, held_out.evidence):
            listed = "; ".join(f"{one.name} ({one.samples:g})" for one in thin[:3])
            notes.append(f"{len(thin)} contexts have few samples, which widens the intervals: {listed}")
        return predictions | {compared[quantity]: one for quantity, one in by_quantity.items()}, notes

    def simulate(self, path: Path, legs: int) -> Checked:
        return self.drive_through_nodes(path, self._validation_part(legs))

    def validation_size(self, *, journeys: int | None, legs: int | None) -> int:
        if journeys:
            raise InputError("a crowd study is validated over --legs, not --journeys")
        return legs or self.size_within_a_run

    @property
    def size_within_a_run(self) -> int:
        return self.stages.simulation.validation_legs

    def validate(self, bundle: Bundle, size: int, cores: Cores) -> Checked:
        return self.drive_in_bulk(bundle, self._validation_part(size), self._front_policies(bundle), cores)

    def unpack_validation(self, stored: Mapping[str, Any]) -> tuple[Result, int]:
        results = SiteResults.unpack(stored)
        return results, results.verdict.tally.legs

    def _validation_part(self, legs: int) -> Course:
        source = f"the validation part of {self.crowd.name}"
        return Course(self.crowd.site("validation"), legs, source, training=self.crowd.site("train"))

    def _front_policies(self, bundle: Bundle) -> dict[int, Policy]:
        """Points from 1, evenly spread along a long front."""
        stages, setup = self.stages, bundle.provenance["setup"]
        front, maker = stages.front(setup), bundling.PolicyMaker(self.study, *stages.setup(setup))
        spread = np.linspace(1, len(front), _MAX_FRONT_POINTS).round().astype(int).tolist()
        points = sorted({*spread, bundle.provenance["point"]})
        return {point: maker.policy(front.controllers[point - 1]) for point in points}

    @classmethod
    def simulate_alone(cls, trial: Trial) -> Checked:
        return cls.drive_through_nodes(trial.path, _course_of(trial)._replace(changes=trial.changes))

    @classmethod
    def validate_alone(cls, trial: Trial) -> Checked:
        if trial.bundle.world and trial.bundle.world.is_ideal:
            raise InputError(
                f"{trial.path}: a format 2 bundle assumes instant brakes, and cannot be validated in bulk. "
                "`deepdecs migrate` converts its study, and `deepdecs simulate` drives the bundle through the nodes"
            )
        course = _course_of(trial)
        checked = cls.drive_in_bulk(trial.bundle, course, {}, trial.cores)
        if not trial.tracks:
            return checked
        results: Any = checked.result
        verdict = on_another_day(results.verdict, trial.bundle, course.site)
        return checked._replace(result=dataclasses.replace(results, verdict=verdict))

    def account(self, findings: "Findings") -> "Account":
        account: Account = resolve(self.account_class)(findings.bundle, findings.validation, findings)
        return account

    @classmethod
    def report_alone(cls, trial: Trial, result: Any) -> Files:
        from deepdecs.report.report_files import check_files  # Matplotlib is slow to import

        account = resolve(cls.account_class)(trial.bundle, result)
        checksums = {f"validated on ({path.name})": checksum(path) for path in trial.tracks}
        return check_files(account, f"Validation on {result.source}", trial.bundle, checksums)


def through_nodes(path: Path, course: Course) -> tuple[Verdict, Any]:
    """The simulation node's verdict, and its player's `record`."""
    simulate = require("deepdecs_ros.nodes.composition").simulate_site
    with progress("simulating through the ROS nodes", course.legs) as advance:
        verdict, record = simulate(path, course.site, legs=course.legs, changes=course.changes, advance=advance)
    return dataclasses.replace(verdict, caveats=[*course.notes, *verdict.caveats]), record


def _course_of(trial: Trial) -> Course:
    """Among the people of the trial's recording, or else in a fresh crowd of the bundle's made-up kind."""
    bundle, tracks = trial.bundle, trial.tracks
    if not tracks:
        with naming(trial.path):
            return Course(fresh_site(bundle, trial.seed), trial.legs, MADE_UP)
    assert bundle.world, "only a bundle with a world is claimed for the crowd"
    recording = read_recording(tracks, trial.reading, aloud=False)
    with naming(recording.place):
        site = Site.of_whole(bundle.world, recording.tracks, [trial.seed])
        site.legs(1)  # refuses an area that the legs do not fit
    its_own = [path.name for path in tracks if checksum(path) in bundle.provenance.get("sha256", {}).values()]
    notes = [f"the bundle was made from {', '.join(its_own)}, so this is no independent check"] if its_own else []
    notes += [*recording.notes, *route_notes(bundle.world, recording.tracks, refuse=False)]
    return Course(site, trial.legs, recording.name, notes)
