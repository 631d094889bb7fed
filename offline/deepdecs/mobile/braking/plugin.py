"""The robot that brakes in a crowd study: it is late, cannot see everyone, and goes on, slows down or stops."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from deepdecs.feedback import progress
from deepdecs.io.networks.study_network import bare_perceiver
from deepdecs.mobile.braking import perceiver_fit
from deepdecs.mobile.braking.counting import count_run, explorer, with_hindsight
from deepdecs.mobile.braking.drivers import controller
from deepdecs.mobile.braking.engine import Driver, never_waiting
from deepdecs.mobile.braking.examples import everyday_examples, recorded_examples
from deepdecs.mobile.braking.monotone import thin_situations
from deepdecs.mobile.braking.runs import Run, drive
from deepdecs.mobile.braking.search import monotone_front
from deepdecs.mobile.braking.validation import validate_site
from deepdecs.mobile.plugin import Course, CrowdWorld, HeldOut
from deepdecs.pipeline import quantifying
from deepdecs.pipeline.application import Checked
from deepdecs.pipeline.bundling import Picked
from deepdecs.pipeline.measured_model import Aim, MeasuredModel
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.fitting import calibration_summary, gradings
from deepdecs.study.schema import Study
from deepdecs.study.sections.fields import ensure
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy, Situation
from deepdecs_ros.errors import naming
from deepdecs_ros.mobile.kind import BrakingCrowdKind
from deepdecs_ros.mobile.plan_perceiver import PlanPerceiver
from deepdecs_ros.mobile.primitives import STOP, shares_of
from deepdecs_ros.mobile.world import Crowding
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores

_DRIVER_STREAM = 20
#: Of the study's samples: the legs on which the verifiers are fitted.
_FITTING_SHARE = 0.2
_STARTER = "`deepdecs init --example braking` writes one"


class BrakingCrowd(CrowdWorld):
    kind = BrakingCrowdKind
    # Its verifiers only order the looks, which the train part serves for. The prediction needs the data more.
    has_calibration_part = False
    account_class = "deepdecs.mobile.report.braking:BrakingAccount"

    @classmethod
    def check_study(cls, study: Study) -> None:
        ensure(len(study.classes) == STOP + 1, f"classes: a robot that brakes has go, slow and stop; {_STARTER}")
        super().check_study(study)
        assert study.runtime and study.network, "the crowd's check requires them"
        actions = study.runtime.actions
        ensure(
            len(actions) == STOP + 1 and list(actions)[STOP] == study.runtime.safe_action,
            "runtime.actions: a robot that brakes has three, which go, slow down and stop; the last is the safe one",
        )
        ensure(
            all(len(action.set) == 1 and action.share is None for action in actions.values()),
            "runtime.actions: each sets one variable, and has no `share`: those follow world.slow",
        )
        ensure(not study.network.classes, "network.classes: its outputs are fixed: no contact, not at fault, at fault")

    @classmethod
    def completed(cls, study: Study) -> Study:
        """The actions get their shares, and a quantity that is no objective is predicted under its own name."""
        study = super().completed(study)
        assert study.world and study.runtime and study.simulation, "check_study requires them"
        shares = zip(study.runtime.actions.items(), shares_of(study.world.settings).tolist(), strict=True)
        actions = {name: action.model_copy(update={"share": share}) for (name, action), share in shares}
        compared = {quantity: study.simulation.compared.get(quantity, quantity) for quantity in cls.kind.quantities()}
        runtime, simulation = study.runtime.model_copy(update={"actions": actions}), study.simulation
        return study.model_copy(update={"runtime": runtime, "simulation": simulation.model_copy(update=compared)})

    @property
    def network_classes(self) -> list[str]:
        return ["no contact", "not at fault", "at fault"]

    def examples(self, site: Site, legs: int) -> tuple[Array, Array]:
        with progress("making examples", 2) as advance:
            recorded = recorded_examples(site, legs)
            self.require_courses(recorded[1], "train")
            advance(1)
            rows, labels = map(np.concatenate, zip(recorded, everyday_examples(site, legs), strict=True))
        return rows, labels

    def quantify(self) -> Files:
        study, samples = self.study, self.stages.simulation.samples
        bare = self._bare_perceiver()
        trusting = with_hindsight(perceiver_fit.trusting(bare))
        looks = self._drive("train", round(_FITTING_SHARE * samples), trusting).looks
        with naming(self.stages.path):
            perceiver, temperature = perceiver_fit.with_verifiers(bare, study.verifiers, looks["logits"], looks["true"])
        calibrated = calibration_summary(perceiver, looks["logits"], looks["true"], temperature)

        explorers = explorer(perceiver, samples, np.random.default_rng([study.seed, _DRIVER_STREAM]))
        run = self._drive("train", samples, with_hindsight(explorers))
        evidence = count_run(study, run, gradings(study.verifiers, perceiver))
        return quantifying.evidence_files(evidence, perceiver, {**calibrated, "counted_on": "looks of the train part"})

    def _bare_perceiver(self) -> PlanPerceiver:
        study, out = self.study.model_copy(update={"classes": self.network_classes}), self.stages.out
        assert study.network, "check_study requires it"
        self.data_for("train")  # real rows, on which our reading of the network is compared with its framework's
        rows = bare_perceiver(study, study.network, out, self.training_set())
        site = self.crowd.site("train")
        baseline = drive(site, site.legs(self.stages.simulation.samples), never_waiting)
        with naming(self.stages.path):
            return perceiver_fit.weighing_plans(rows, baseline.outcomes)

    def adapted(self, model: MeasuredModel) -> MeasuredModel:
        """A situation that was never seen is filled from its neighbours, and so is not held to the safe action."""
        assert self.study.runtime, "check_study requires it"
        values = [value for action in self.study.runtime.actions.values() for value in action.set.values()]
        return dataclasses.replace(model, safe_control=None, own_search=functools.partial(monotone_front, values))

    def bundle(self, picked: Picked) -> Bundle:
        bundle = super().bundle(dataclasses.replace(picked, model=self._predicting_everything(picked.model)))
        policy = bundle.policy
        filled = [
            policy.describe_situation(Situation((), (), predicted, tuple(outcome_values(outcome, policy.grades))))
            for predicted, outcome in np.argwhere(thin_situations(bundle.counts)).tolist()
        ]
        return dataclasses.replace(bundle, provenance={**bundle.provenance, "filled": filled})

    def _predicting_everything(self, model: MeasuredModel) -> MeasuredModel:
        """With an aim for each quantity, and each constrained reward, that is no objective."""
        rewards = [*self.stages.simulation.compared.values(), *(one.reward for one in model.requirements.constraints)]
        objectives = {name for one in model.requirements.objectives for name in (one.name, one.query.reward)}
        more = [name for name in dict.fromkeys(rewards) if name and name not in objectives]
        aims = [Aim(name, f'R{{"{name}"}}=? [F "done"]', False, f"the prediction of {name}") for name in more]
        return dataclasses.replace(model, aims=[*model.aims, *aims])

    def drive_test_part(self, picked: Picked) -> HeldOut:
        assert picked.perceiver, "check_study requires a network"
        driver = with_hindsight(controller(PlanPerceiver.of(picked.perceiver), picked.policy))
        run = self._drive("test", self.stages.simulation.samples, driver)
        evidence, people = count_run(self.study, run, picked.evidence.verifiers), run.looks["people"]
        return HeldOut(evidence, run.block_sums(), Crowding(float(people.mean()), int(people.max())))

    def _drive(self, part: str, count: int, driver: Driver) -> Run:
        site = self.crowd.site(part)
        with progress(f"driving through the {part} part", count) as advance:
            return drive(site, site.legs(count), driver, keep_looks=True, cores=self.stages.cores, advance=advance)

    @classmethod
    def drive_in_bulk(cls, bundle: Bundle, course: Course, front: Mapping[int, Policy], cores: Cores) -> Checked:
        site, legs, source, notes = course.site, course.legs, course.source, course.notes
        results, drives = validate_site(
            bundle, site, legs, source=source, front=front, cores=cores, notes=notes, training=course.training
        )
        return Checked(results, drives)
