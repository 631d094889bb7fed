"""The stages of a crowd study, where they differ: each works on its own part of the crowd.

train fits the network, calibration the verifiers, and the two together give the front and the pick. The prediction
for the pick comes from test, which had no say in it. validation is left for checking that prediction.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.design.design import Design
from deepdecs.feedback import log, progress
from deepdecs.files.datasets import Dataset
from deepdecs.pipeline import bundling, perception
from deepdecs.pipeline.data import npz_bytes
from deepdecs.pipeline.network import bare_perceiver
from deepdecs.pipeline.stages import Stages
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.fitting import calibration_summary, fit_verifiers, gradings
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.front import Front
from deepdecs.worlds.crowd.ideal.counting import count_runs, explorer
from deepdecs.worlds.crowd.ideal.examples import Examples, look_examples, person_examples
from deepdecs.worlds.crowd.limits import limit_notes
from deepdecs.worlds.crowd.model_error import allowing_for_the_model
from deepdecs.worlds.crowd.source import Crowd
from deepdecs.worlds.crowd.sufficiency import allowing_for, shortness_notes
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.control.policy import Grading, Policy
from deepdecs_ros.errors import InputError
from deepdecs_ros.people.features import FEATURES, NOBODY
from deepdecs_ros.perception.sets import SetPerceiver
from deepdecs_ros.robot.world import Crowding
from deepdecs_ros.worlds.crowd.files import tracks_csv
from deepdecs_ros.worlds.crowd.ideal import drivers
from deepdecs_ros.worlds.crowd.ideal.driving import Driver, drive
from deepdecs_ros.worlds.crowd.ideal.run import Run

_EXAMPLES, _TRACKS = "data/train.npz", "data/tracks.csv"
_LEAST_COURSES = 20
_DRIVER_STREAM = 20


class SiteStages(Stages):
    def __init__(self, study: Study, path: Path, out: Path, cluster: str | None) -> None:
        assert study.world and study.crowd and study.runtime and study.simulation, "the schema requires them"
        self.world, self._simulation = study.world.settings, study.simulation
        # An action ends half a frame early, so that jitter cannot put off the next look by a whole frame.
        runtime = study.runtime.model_copy(update={"hold": self.world.look - self.world.frame_seconds / 2})
        super().__init__(study.model_copy(update={"runtime": runtime}), path, out, cluster)
        self.crowd = Crowd(study.crowd, self.world, study.seed)

    def data_files(self) -> dict[str, Path]:
        self._set_made("train")
        return {"train": self.out / _EXAMPLES, "tracks": self.out / _TRACKS}

    def _data_made(self) -> list[str | None]:
        return []

    def _set_made(self, role: str) -> str:
        def produce() -> Files:
            rows, labels = person_examples(self.crowd.site("train"), self._simulation.samples)
            self._require_courses(labels, "train")
            return {_EXAMPLES: npz_bytes({"inputs": rows, "labels": labels}), _TRACKS: tracks_csv(self.crowd.tracks)}

        return self.run("dataset (crowd)", produce)

    def _require_courses(self, labels: np.ndarray, part: str) -> None:
        if labels.sum() < _LEAST_COURSES:
            left, bottom, right, top = self.crowd.site(part).area
            raise InputError(
                f"{self.crowd.place}: the legs of the {part} part meet only {labels.sum()} collision courses, too few "
                "to learn from. Record for longer, raise simulation.samples, "
                "or check that the routes lie where people walk: "
                f"from ({left:.1f}, {bottom:.1f}) to ({right:.1f}, {top:.1f})"
            )

    def _examples(self) -> Dataset:
        with np.load(self.out / _EXAMPLES) as stored:
            return Examples(self.out / _EXAMPLES, stored["inputs"], stored["labels"])

    def _quantify(self) -> Files:
        study = self.study
        assert study.network, "the schema requires it"
        if not study.data.context:
            log.warning("without data.context the model draws each look afresh, which people do not; expect it to fail")
        bare = SetPerceiver.of(bare_perceiver(study, study.network, self.out, self._probe()))
        if bare.network.input_shape != NOBODY.shape:
            raise InputError(f"{self.path}: among people the network takes one row of {', '.join(FEATURES)}")
        rows, labels = look_examples(self.crowd.site("calibration"), self._simulation.samples, bare)
        self._require_courses(labels, "calibration")
        fitted, temperature = fit_verifiers(bare, study.verifiers, Examples(self.path, rows, labels), lambda *_: 0.0)
        perceiver = SetPerceiver.of(fitted)

        legs, random = self._simulation.samples // 2, np.random.default_rng([study.seed, _DRIVER_STREAM])
        runs = [
            self._drive(part, legs, explorer(perceiver, self.world, legs, random, waits=bool(study.data.context)))
            for part in ("train", "calibration")
        ]
        evidence = count_runs(study, runs, gradings(study.verifiers, perceiver))
        calibrated = calibration_summary(perceiver, perceiver.infer_rows(rows)[1], labels, temperature)
        counted_on = "looks of the train and calibration parts"
        return perception.evidence_files(evidence, perceiver, {**calibrated, "counted_on": counted_on})

    def _probe(self) -> Dataset:
        """Real rows, on which our reading of the network is compared with its framework's."""
        return Examples(self.path, *person_examples(self.crowd.site("calibration"), 500))

    def _drive(self, part: str, count: int, driver: Driver) -> Run:
        site = self.crowd.site(part)
        legs = site.legs(count)
        with progress(f"driving through the {part} part", count) as advance:
            return Run(site, legs, drive(site, legs, driver, advance))

    def _make_bundle(self, setup: str, front: Front, index: int, origin: dict[str, Any]) -> Bundle:
        study, (design, evidence), controller = self.study, self.setup(setup), front.controllers[index]
        perceiver = self.perceiver(setup)
        assert perceiver, "the schema requires a network"
        run = self._drive_test_part(
            SetPerceiver.of(perceiver), bundling.PolicyMaker(study, design, evidence).policy(controller)
        )
        predictions, notes = self._predict(design, controller, run, evidence.verifiers)
        doubts = limit_notes(design.requirements, study.pick if origin["picked_by_rule"] else None, predictions)

        origin = {**origin, "recording": self.crowd.describe(), "notes": [*doubts, *notes]}
        bundle = bundling.make_bundle(study, design, evidence, perceiver, front, index, origin, predictions=predictions)
        crowding = Crowding(float(run.looks.people.mean()), int(run.looks.people.max()))
        provenance = bundle.provenance | ({"constraints_assured": False} if doubts else {})
        return dataclasses.replace(bundle, world=self.world, crowding=crowding, provenance=provenance)

    def _drive_test_part(self, perceiver: SetPerceiver, policy: Policy) -> Run:
        count, random = self._simulation.samples, np.random.default_rng([self.study.seed, _DRIVER_STREAM])
        if self.study.data.context:
            return self._drive("test", count, drivers.controller(perceiver, policy, self.world, random))
        # A model with no memory holds that what the robot did has no bearing on what it sees.
        return self._drive("test", count, explorer(perceiver, self.world, count, random, waits=False))

    def _predict(
        self, design: Design, controller: Mapping[str, float], run: Run, verifiers: list[Grading]
    ) -> tuple[dict[str, Prediction], list[str]]:
        """The predictions by objective from a run through the test part, and notes on what makes them doubtful."""
        crowd, compared = self.crowd, self._simulation.compared
        confidence = self.study.search.confidence or bundling.DEFAULT_CONFIDENCE
        held_out = count_runs(self.study, [run], verifiers)
        predictions = design.predict_on(held_out, controller, confidence)
        by_quantity = {quantity: predictions[name] for quantity, name in compared.items()}
        model_notes: list[str] = []
        if self.study.data.context:  # only then was it the controller itself that drove
            by_quantity, model_notes = allowing_for_the_model(run.block_sums(), by_quantity)
        by_quantity, notes = allowing_for(crowd.parts["test"].share_left_out(crowd.tracks), by_quantity)
        notes += model_notes
        notes += shortness_notes(by_quantity, crowd.name, float(np.ptp(crowd.tracks.times)))
        if thin := design.thin(controller, held_out):
            listed = "; ".join(f"{one.name} ({one.samples:g})" for one in thin[:3])
            notes.append(f"{len(thin)} contexts have few samples, which widens the intervals: {listed}")
        return predictions | {compared[quantity]: one for quantity, one in by_quantity.items()}, notes
