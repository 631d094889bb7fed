"""The ideal robot in a crowd study: it stops dead, sees all round, and at each look drives on or waits."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.io.networks.study_network import bare_perceiver
from deepdecs.mobile.ideal.counting import count_runs, explorer
from deepdecs.mobile.ideal.examples import look_examples, person_examples
from deepdecs.mobile.ideal.validation import validate_site
from deepdecs.mobile.plugin import Course, CrowdWorld, HeldOut, through_nodes
from deepdecs.pipeline import quantifying
from deepdecs.pipeline.application import Checked
from deepdecs.pipeline.bundling import Picked
from deepdecs.pipeline.data_sets import Examples
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.fitting import calibration_summary, fit_verifiers, gradings
from deepdecs.study.schema import Study
from deepdecs.study.sections.fields import ensure
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2 import drivers
from deepdecs_ros.bundle.format2.driving import Driver, drive
from deepdecs_ros.bundle.format2.kind import IdealCrowdKind
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.control.policy import Policy
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.person_rows import FEATURES, NOBODY
from deepdecs_ros.mobile.world import Crowding
from deepdecs_ros.perception.sets import SetPerceiver
from deepdecs_ros.sim.csv_files import drives_csv
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.verdict import DIFFERING_LEGS
from deepdecs_ros.workers import Cores

_DRIVER_STREAM = 20
#: Their rows are enough to compare our reading of the network with its framework's.
_PROBE_LEGS = 500


class IdealCrowd(CrowdWorld):
    kind = IdealCrowdKind
    account_class = "deepdecs.mobile.report.ideal:IdealAccount"

    @classmethod
    def check_study(cls, study: Study) -> None:
        super().check_study(study)
        ensure(len(study.classes) == 2, "classes: a crowd study has two, clear first and collision course second")
        assert study.runtime, "the crowd's check requires it"
        study.runtime.require_go_or_stop()
        for verifier in study.verifiers:
            ensure(not verifier.tune, f"verifiers: in a crowd study '{verifier.name}' needs thresholds, not `tune`")

    def examples(self, site: Site, legs: int) -> tuple[Array, Array]:
        return person_examples(site, legs)

    def quantify(self) -> Files:
        study, samples = self.study, self.stages.simulation.samples
        if not study.data.context:
            log.warning("without data.context the model draws each look afresh, which people do not; expect it to fail")
        bare = self._bare_perceiver()
        rows, labels = look_examples(self.crowd.site("calibration"), samples, bare)
        self.require_courses(labels, "calibration")
        calibration = Examples(self.stages.path, rows, labels)
        fitted, temperature = fit_verifiers(bare, study.verifiers, calibration, lambda *_: 0.0)
        perceiver = SetPerceiver.of(fitted)

        legs, random = samples // 2, np.random.default_rng([study.seed, _DRIVER_STREAM])
        runs = [
            self._drive(part, legs, explorer(perceiver, self.world, legs, random, waits=bool(study.data.context)))
            for part in ("train", "calibration")
        ]
        evidence = count_runs(study, runs, gradings(study.verifiers, perceiver))
        calibrated = calibration_summary(perceiver, perceiver.infer_rows(rows)[1], labels, temperature)
        counted_on = "looks of the train and calibration parts"
        return quantifying.evidence_files(evidence, perceiver, {**calibrated, "counted_on": counted_on})

    def _bare_perceiver(self) -> SetPerceiver:
        study, path = self.study, self.stages.path
        assert study.network, "check_study requires it"
        probe = Examples(path, *person_examples(self.crowd.site("calibration"), _PROBE_LEGS))
        bare = SetPerceiver.of(bare_perceiver(study, study.network, self.stages.out, probe))
        if bare.network.input_shape != NOBODY.shape:
            raise InputError(f"{path}: among people the network takes one row of {', '.join(FEATURES)}")
        return bare

    def drive_test_part(self, picked: Picked) -> HeldOut:
        assert picked.perceiver, "check_study requires a network"
        perceiver, legs = SetPerceiver.of(picked.perceiver), self.stages.simulation.samples
        random, remembers = np.random.default_rng([self.study.seed, _DRIVER_STREAM]), bool(self.study.data.context)
        if remembers:
            driver = drivers.controller(perceiver, picked.policy, self.world, random)
        else:  # a model with no memory holds that what the robot did has no bearing on what it sees
            driver = explorer(perceiver, self.world, legs, random, waits=False)
        run = self._drive("test", legs, driver)
        return HeldOut(
            count_runs(self.study, [run], picked.evidence.verifiers),
            run.block_sums() if remembers else None,
            Crowding(float(run.looks.people.mean()), int(run.looks.people.max())),
        )

    def _drive(self, part: str, count: int, driver: Driver) -> IdealRun:
        site = self.crowd.site(part)
        legs = site.legs(count)
        with progress(f"driving through the {part} part", count) as advance:
            return IdealRun(site, legs, drive(site, legs, driver, advance))

    @classmethod
    def drive_in_bulk(cls, bundle: Bundle, course: Course, front: Mapping[int, Policy], cores: Cores) -> Checked:
        results, run = validate_site(
            bundle, course.site, course.legs, source=course.source, front=front, notes=course.notes, cores=cores
        )
        return Checked(results, drives_csv(run))

    @classmethod
    def drive_through_nodes(cls, path: Path, course: Course) -> Checked:
        """Unchanged, the robot is the bulk engine's own, and the nodes' decisions are held against those in bulk."""
        if course.changes:
            return super().drive_through_nodes(path, course)
        verdict, run = through_nodes(path, course)
        bundle, unpredicted = Bundle.load(path), dict(verdict.unpredicted)
        # A controller that draws at random does not repeat itself.
        if np.isin(drivers.chances_of_going(bundle.policy), (0, 1)).all():
            unpredicted[DIFFERING_LEGS] = _differing_legs(bundle, run)
        verdict = dataclasses.replace(verdict, unpredicted=unpredicted)
        return Checked(verdict, drives_csv(run))


def _differing_legs(bundle: Bundle, run: IdealRun) -> int:
    in_bulk = drive(run.site, run.legs, drivers.bundle_driver(bundle, np.random.default_rng(run.site.seed)))
    pairs = zip(run.looks.choices_by_leg(), in_bulk.choices_by_leg(), strict=True)
    return sum(not np.array_equal(through_nodes, bulk) for through_nodes, bulk in pairs)
