"""A mobile robot's study. Each stage works on its own part of the crowd.

train fits the network and the verifiers, and gives the front and the pick. The prediction
for the pick comes from test, which had no say in it. validation is left for checking that prediction.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepdecs.feedback import progress
from deepdecs.io.datasets import Dataset
from deepdecs.io.networks.study_network import bare_perceiver
from deepdecs.mobile.counting import evidence_of, standing_looks, tally_of, with_ground_truth
from deepdecs.mobile.crowd import Crowd, route_notes
from deepdecs.mobile.days import Days, on_another_day
from deepdecs.mobile.policies import (
    bundle_policy,
    by_true_class,
    controller,
    trusting,
    weighing_primitives,
    with_verifiers,
)
from deepdecs.mobile.prediction import allowing_for_the_model, limit_notes, shortness_notes
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.recording import read_recording
from deepdecs.mobile.results import MEASURED, PERFECT_POINT, SiteResults
from deepdecs.mobile.rollouts import RolloutPolicy, Run, drive, sees_walls
from deepdecs.mobile.simulation import simulate_legs, simulate_sequentially
from deepdecs.mobile.study import MobileStudy
from deepdecs.mobile.synthesis import Candidates, Counter, ThresholdSearch
from deepdecs.mobile.training_data import examples_of, sources_for
from deepdecs.mobile.validation import validate_site
from deepdecs.pipeline import bundling, quantifying
from deepdecs.pipeline.bundling import Picked
from deepdecs.pipeline.measured_model import MeasuredModel, ObjectiveSpec
from deepdecs.pipeline.modelling import measured_model_of, unmeasured_model
from deepdecs.pipeline.monitor_terms import Terms
from deepdecs.pipeline.quantifying import Examples, npz_bytes
from deepdecs.pipeline.stages import Application, Checked, Stages
from deepdecs.pipeline.workspace import Files, checksum
from deepdecs.quantify.evidence import Evidence
from deepdecs.quantify.fitting import calibration_summary, gradings
from deepdecs.report.content import Findings, Result
from deepdecs.report.page import ApplicationReport
from deepdecs.study.fields import ensure
from deepdecs.study.schema import Study
from deepdecs.study.sections import NamedRuntime
from deepdecs_ros.arrays import Array
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import STOP, shares_of
from deepdecs_ros.mobile.world import Crowding, World
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.sim.rates import ROLLOUTS_ONLY, BlockSums
from deepdecs_ros.sim.site import SYNTHETIC, Site, fresh_site
from deepdecs_ros.workers import Cores

_EXAMPLES, _TRACKS = "data/train.npz", "data/tracks.csv"
_PERFECT_EVIDENCE = "evidence.perfect.json"
_LEAST_HAZARDS = 20
_DRIVEN_POINTS, _DRIVEN_POINTS_BETWEEN_WALLS = 8, 4
#: Of the study's samples: the legs on which the verifiers are fitted.
_FITTING_SHARE = 0.1
_STARTER = "`deepdecs init --example braking` writes one"


class HeldOut(NamedTuple):
    """What driving through the test part showed."""

    evidence: Evidence  # in the form of the study's own
    sums: BlockSums
    crowding: Crowding


class Scenario(NamedTuple):
    """The first `legs` legs of a site, on which a bundle is checked."""

    site: Site
    legs: int
    source: str  # as the results name the people
    notes: Sequence[str] = ()  # what weakens the check


class MobileApplication(Application):
    quantities = MEASURED
    study: MobileStudy

    def __init__(self, stages: Stages) -> None:
        super().__init__(stages)
        self.crowd = Crowd(self.study.crowd, self.study.world, self.study.seed)

    @property
    def world(self) -> World:
        return self.crowd.world

    @property
    def network_classes(self) -> list[str]:
        return ["no contact", "not at fault", "at fault"]

    def examples(self, site: Site, legs: int) -> tuple[Array, Array]:
        """Rows (n, features) for the network to learn from, and their classes (n,). Class 0 is the harmless one."""
        sources, parts = sources_for(site, legs, self.study.crowd.hidden_traffic), []
        with progress("making examples", len(sources)) as advance:
            for part in examples_of(sources, self.stages.cores):
                parts.append(part)
                self.require_hazards(parts[0][1], "train")
                advance(1)
        rows, labels = map(np.concatenate, zip(*parts, strict=True))
        return rows, labels

    def quantify(self) -> Files:
        study, samples, bare = self.study, self.stages.simulation.samples, self._bare_perceiver()
        looks = self._drive("train", round(_FITTING_SHARE * samples), with_ground_truth(trusting(bare))).looks
        fitted_on = (looks["risks"], looks["logits"], looks["true"])
        with naming(self.stages.path):
            perceiver, temperature = with_verifiers(bare, study.verifiers, study.risk.span, *fitted_on)
        summary = calibration_summary(perceiver, looks["logits"], looks["true"], temperature)

        candidates = Candidates(unmeasured_model(study), self._action_values)
        counter = Counter(study, candidates, self.crowd.site("train"), samples, self.stages.cores)
        evidence, errors = counter.with_network(perceiver, gradings(study.verifiers, perceiver))
        summary |= {"counted_on": "looks of the train part", "chain_errors": errors}
        perfect = to_json(counter.with_perfect_perception().pack())
        return {**quantifying.evidence_files(evidence, perceiver, summary), _PERFECT_EVIDENCE: perfect}

    def _bare_perceiver(self) -> PrimitivePerceiver:
        study, out = self.study.model_copy(update={"classes": self.network_classes}), self.stages.out
        assert study.network, "check_study requires it"
        self.data_for("train")  # real rows, on which our reading of the network is compared with its framework's
        rows = bare_perceiver(study, study.network, out, self.training_set())
        with naming(self.stages.path):
            return weighing_primitives(rows, study.risk)

    @property
    def _action_values(self) -> list[int]:
        assert self.study.runtime, "check_study requires it"
        return [value for action in self.study.runtime.actions.values() for value in action.set.values()]

    def _perfect_model(self) -> MeasuredModel:
        evidence = Evidence.unpack(self.stages.workspace.read(_PERFECT_EVIDENCE))
        return measured_model_of(self.study, evidence).with_perfect_perception()

    def adapted(self, model: MeasuredModel) -> MeasuredModel:
        """A situation that was never seen follows its table's threshold, and so is not held to the safe action."""
        search = ThresholdSearch(self._action_values, self._perfect_model)
        return dataclasses.replace(model, safe_control=None, own_search=search)

    @classmethod
    def check_study(cls, study: Study) -> None:
        data, runtime = study.data, study.runtime
        ensure(len(study.classes) == STOP + 1, f"classes: a mobile robot has go, slow and stop; {_STARTER}")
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
        assert study.runtime and study.network, "ensured above"
        actions = study.runtime.actions
        ensure(
            len(actions) == STOP + 1 and list(actions)[STOP] == study.runtime.safe_action,
            "runtime.actions: a mobile robot has three, which go, slow down and stop; the last is the safe one",
        )
        ensure(
            all(len(action.set) == 1 and action.share is None for action in actions.values()),
            "runtime.actions: each sets one variable, and has no `share`: those follow world.slow",
        )
        ensure(not study.network.classes, "network.classes: its outputs are fixed: no contact, not at fault, at fault")

    @classmethod
    def completed(cls, study: Study) -> Study:
        """The actions get their shares and duration. A quantity that is no objective is predicted under its name."""
        assert isinstance(study, MobileStudy) and study.runtime and study.simulation, "check_study requires them"
        world = study.world.settings
        shares = zip(study.runtime.actions.items(), shares_of(world).tolist(), strict=True)
        actions = {name: action.model_copy(update={"share": share}) for (name, action), share in shares}
        # An action ends half a frame early, so that jitter cannot put off the next look by a whole frame.
        hold = world.look - world.frame_seconds / 2
        runtime = NamedRuntime(**{**dict(study.runtime), "hold": hold, "actions": actions})
        compared = {quantity: study.simulation.compared.get(quantity, quantity) for quantity in cls.quantities}
        return study.model_copy(update={"runtime": runtime, "simulation": study.simulation.model_copy(update=compared)})

    def data_files(self) -> dict[str, Path]:
        self.data_for("train")
        return {"train": self.stages.out / _EXAMPLES, "tracks": self.stages.out / _TRACKS}

    def data_for(self, stage: str) -> Any:
        def produce() -> Files:
            rows, labels = self.examples(self.crowd.site("train"), self.stages.simulation.samples)
            return {_EXAMPLES: npz_bytes({"inputs": rows, "labels": labels}), _TRACKS: tracks_csv(self.crowd.tracks)}

        beside = self.crowd.companion_files
        if stage == "train":
            return self.stages.run("dataset (crowd)", produce, after=beside or None)
        return [beside, self.study.model, self.study.requirements.objectives, self._action_values]  # counting searches

    def require_hazards(self, labels: Array, part: str) -> None:
        """Raises InputError if too few of a part's examples are of any class but the harmless one."""
        if (courses := np.count_nonzero(labels)) < _LEAST_HAZARDS:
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
        picked = dataclasses.replace(picked, model=self._predicting_everything(picked.model))
        held_out, requirements = self.drive_test_part(picked), picked.model.requirements
        predictions, notes = self.predict(picked, held_out)
        compared = self._quantities_in(predictions)
        days = Days(self.crowd.tracks, self.crowd.site("test"), held_out.sums)
        by_quantity = {quantity: predictions[name] for quantity, name in compared.items()}
        by_quantity, on_days = days.covering_a_new_day(by_quantity, picked.confidence)
        predictions |= {compared[quantity]: one for quantity, one in by_quantity.items()}
        recording = {**self.crowd.describe(), **days.describe(by_quantity)}
        caveats = limit_notes(requirements, self.study.pick if picked.by_rule else None, predictions)
        # Among people the monitor sees the objectives themselves, so it needs nothing of the model.
        bundle = bundling.make_bundle(picked, predictions, [Terms(None)] * len(requirements.queries))
        provenance = {**bundle.provenance, "recording": recording, "notes": [*caveats, *notes, *on_days]}
        if caveats:
            provenance["constraints_assured"] = False
        return dataclasses.replace(bundle, world=self.world, crowding=held_out.crowding, provenance=provenance)

    def _quantities_in(self, predictions: Mapping[str, Prediction]) -> dict[str, str]:
        """The name of each measured quantity's prediction."""
        return self.stages.simulation.compared | {name: name for name in ROLLOUTS_ONLY if name in predictions}

    def _predicting_everything(self, model: MeasuredModel) -> MeasuredModel:
        """With every simulated quantity and constrained reward added to the objectives."""
        rewards = [*self.stages.simulation.compared.values(), *(one.reward for one in model.requirements.constraints)]
        rewards += [name for name in ROLLOUTS_ONLY if name in model.perfect.rewards]
        objectives = {name for one in model.requirements.objectives for name in (one.name, one.query.reward)}
        more = [name for name in dict.fromkeys(rewards) if name and name not in objectives]
        specs = [
            ObjectiveSpec(name, f'R{{"{name}"}}=? [F "done"]', False, f"the prediction of {name}") for name in more
        ]
        return dataclasses.replace(model, objectives=[*model.objectives, *specs])

    def drive_test_part(self, picked: Picked) -> HeldOut:
        assert picked.perceiver, "check_study requires a network"
        perceiver, samples = PrimitivePerceiver.of(picked.perceiver), self.stages.simulation.samples
        run = self._drive("test", samples, with_ground_truth(controller(perceiver, picked.policy)))
        tallies = [*standing_looks(self.study, run.site, perceiver), tally_of(run)]
        evidence, people = evidence_of(self.study, tallies, picked.evidence.verifiers), run.looks["people"]
        return HeldOut(evidence, run.block_sums(), Crowding(run.people_tracked, int(people.max())))

    def _drive(self, part: str, count: int, policy: RolloutPolicy) -> Run:
        site = self.crowd.site(part)
        with progress(f"driving through the {part} part", count) as advance:
            return drive(site, site.legs(count), policy, keep_looks=True, cores=self.stages.cores, advance=advance)

    def predict(self, picked: Picked, held_out: HeldOut) -> tuple[dict[str, Prediction], list[str]]:
        """The predictions by objective, and notes on what makes them doubtful."""
        predictions = picked.model.deployed.predict_on(held_out.evidence, picked.controller, picked.confidence)
        crowd, compared = self.crowd, self._quantities_in(predictions)
        by_quantity = {quantity: predictions[name] for quantity, name in compared.items()}
        by_quantity, notes = allowing_for_the_model(held_out.sums, by_quantity)
        notes += shortness_notes(by_quantity, crowd.name, crowd.tracks.watch.seconds)
        notes += route_notes(self.world, crowd.tracks, refuse=False)
        return predictions | {compared[quantity]: one for quantity, one in by_quantity.items()}, notes

    def simulate(self, path: Path, legs: int) -> Checked:
        site, simulation, cores = self.crowd.site("validation"), self.stages.simulation, self.stages.cores
        if legs:
            return Checked(*simulate_legs(path, site, legs, Changes(), cores))
        time_limit = simulation.time_limit
        return Checked(*simulate_sequentially(path, site, simulation.validation_legs, Changes(), cores, time_limit))

    def validation_size(self, *, journeys: int | None, legs: int | None) -> int:
        if journeys:
            raise InputError("a crowd study is validated over --legs, not --journeys")
        return legs or self.size_within_a_run

    @property
    def size_within_a_run(self) -> int:
        return self.stages.simulation.validation_legs

    def validate(self, bundle: Bundle, size: int, cores: Cores) -> Checked:
        scenario, front, training = self._validation_part(size), self._front_policies(bundle), self.crowd.site("train")
        return Checked(
            *validate_site(
                bundle, scenario.site, size, source=scenario.source, front=front, cores=cores, training=training
            )
        )

    def unpack_validation(self, stored: Mapping[str, Any]) -> tuple[Result, int]:
        results = SiteResults.unpack(stored)
        return results, results.verdict.tally.legs

    def _validation_part(self, legs: int) -> Scenario:
        source = f"the validation part of {self.crowd.name}"
        return Scenario(self.crowd.site("validation"), legs, source)

    def _front_policies(self, bundle: Bundle) -> dict[int, RolloutPolicy]:
        """Points from 1, evenly spread along the front, without the pick. Point 0 acts on the true class."""
        stages, setup = self.stages, bundle.provenance["setup"]
        front, maker = stages.front(setup), bundling.PolicyMaker(self.study, *stages.setup(setup))
        count = _DRIVEN_POINTS_BETWEEN_WALLS if sees_walls(self.world) else _DRIVEN_POINTS
        points = set(np.linspace(1, len(front), count).round().astype(int).tolist())
        return {PERFECT_POINT: by_true_class} | {
            point: bundle_policy(bundle, maker.policy(front.controllers[point - 1]))
            for point in sorted(points - {bundle.provenance["point"]})
        }

    def report(self, findings: Findings) -> ApplicationReport:
        from deepdecs.mobile.report.content import MobileReport  # Matplotlib is slow to import

        results = findings.validation
        return MobileReport(findings.bundle, results if isinstance(results, SiteResults) else None, findings)


def scenario_for(
    path: Path, bundle: Bundle, legs: int, seed: int, tracks: list[Path], reading: TrackOptions
) -> Scenario:
    """For a bundle without its study: among the people of `tracks`, or else in a fresh synthetic crowd."""
    if not tracks:
        with naming(path):
            return Scenario(fresh_site(bundle, seed), legs, SYNTHETIC)
    assert bundle.world, "it is a mobile robot's"
    recording = read_recording(tracks, reading, aloud=False)
    with naming(recording.place):
        site = Site.of_whole(bundle.world, recording.tracks, [seed])
        site.legs(1)  # refuses an area that the legs do not fit
    its_own = [path.name for path in tracks if checksum(path) in bundle.provenance.get("sha256", {}).values()]
    notes = [f"the bundle was made from {', '.join(its_own)}, so this is no independent check"] if its_own else []
    notes += [*recording.notes, *route_notes(bundle.world, recording.tracks, refuse=False)]
    return Scenario(site, legs, recording.name, notes)


def simulate_in_nodes(
    path: Path, scenario: Scenario, changes: Changes, cores: Cores, time_limit: float | None
) -> Checked:
    """Drive a bundle through the ROS nodes: on all the scenario's legs, or with a time limit until it has a verdict."""
    site, legs, _, notes = scenario
    if time_limit and not site.world.is_ideal:
        verdict, drives = simulate_sequentially(path, site, legs, changes, cores, time_limit)
    else:  # the rollouts have no robot of format 2
        verdict, drives = simulate_legs(path, site, legs, changes, cores, time_limit or math.inf)
    return Checked(dataclasses.replace(verdict, caveats=[*notes, *verdict.caveats]), drives)


def validate_in_bulk(bundle: Bundle, scenario: Scenario, cores: Cores, *, is_recorded: bool) -> tuple[SiteResults, str]:
    """The results and drives.csv. On a recording, the prediction is also scaled to its traffic."""
    site, legs, source, notes = scenario
    results, drives = validate_site(bundle, site, legs, source=source, front={}, cores=cores, notes=notes)
    if is_recorded:
        results = dataclasses.replace(results, verdict=on_another_day(results.verdict, bundle, site))
    return results, drives


def validation_report(bundle: Bundle, results: SiteResults, tracks: list[Path]) -> Files:
    from deepdecs.mobile.report.content import MobileReport  # Matplotlib is slow to import
    from deepdecs.report.report_files import check_files

    checksums = {f"validated on ({path.name})": checksum(path) for path in tracks}
    return check_files(MobileReport(bundle, results), f"Validation on {results.source}", bundle, checksums)
