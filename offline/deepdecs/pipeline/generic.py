"""The generic application: the study names its data sets or its confusion counts, and its model is the plant."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.io.datasets import Dataset
from deepdecs.pipeline import bundling, quantifying, validation
from deepdecs.pipeline.monitor_terms import terms_of
from deepdecs.pipeline.stages import Application, Checked
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.counting import check_separate
from deepdecs.quantify.evidence import Sample
from deepdecs.study.fields import ensure
from deepdecs.study.schema import Study
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.perceiver import Perceiver
from deepdecs_ros.workers import Cores


class GenericApplication(Application):
    @classmethod
    def check_study(cls, study: Study) -> None:
        sets, network = study.data, study.network
        ensure(bool(sets.test) != bool(study.matrices), "give either data.test or matrices")
        ensure(network or not sets.test, "data.test: needs a network, or `network: {logits: true}`")
        ensure(not (network and network.train) or sets.train, "network.train: needs data.train")
        is_usable = sets.validation and sets.validation.file and network and not study.simulation
        ensure(not sets.validation or is_usable, "data.validation: needs a file and a network, and no `simulation`")
        for verifier in study.verifiers:
            ensure(
                not (verifier.tune and study.matrices),
                f"verifiers: '{verifier.name}' cannot be tuned when the matrices are given",
            )
            fitted = verifier.tune or (verifier.method == "confidence" and "temperature" not in verifier.options)
            ensure(sets.calibration or not (fitted and network), f"verifiers: '{verifier.name}' needs data.calibration")

    def data_files(self) -> dict[str, Path]:
        self.data_for("quantify")
        files = {role: quantifying.file_of(self.study, role, self.stages.out) for role in quantifying.ROLES}
        return {role: file for role, file in files.items() if file}

    def data_for(self, stage: str) -> Any:
        return None

    def training_set(self) -> Dataset:
        examples = quantifying.open_set(self.study, "train", self.stages.out)
        assert examples, "check_study requires data.train for network.train"
        return examples

    def quantify(self) -> Files:
        return quantifying.quantify(self.study, self.stages.out, self.samples)

    def samples(self, perceiver: Perceiver | None) -> dict[str, Sample]:
        """The sums behind each of the model's measured constants."""
        return {
            constant: Sample(np.array([entry.trials, entry.successes, entry.successes], float), 0.0, 1.0)
            for constant, entry in self.study.model.measured.items()
            if not entry.quantity
        }

    def bundle(self, picked: bundling.Picked) -> Bundle:
        picked = picked.with_safe_parameters()
        if picked.by_rule:  # the tight intervals are made for the rule's choice alone
            predictions = self.stages.picker(picked.setup).predictions(picked.point, picked.front)
        else:
            predictions = picked.model.predictions(picked.front, picked.point, picked.confidence)
        bundle = bundling.make_bundle(picked, predictions, terms_of(picked.model, picked.controller))
        if self.study.simulation:
            return bundle
        plant = validation.plant_record(picked, predictions, quantifying.open_set(self.study, "test", self.stages.out))
        return dataclasses.replace(bundle, provenance={**bundle.provenance, "plant": plant})

    def simulate(self, path: Path, legs: int) -> Checked:
        if not (self.study.data.test or self.study.data.validation):
            raise InputError(f"{self.stages.path}: the nodes need inputs, and the study gives only confusion matrices")
        return self._closed_loop(Bundle.load(path), legs, path)

    def validation_size(self, *, journeys: int | None, legs: int | None) -> int:
        if journeys:
            raise InputError("a model is validated over --episodes, not --journeys")
        return legs or 0

    @property
    def size_within_a_run(self) -> int:
        return 0  # as many episodes as a few seconds allow

    def validate(self, bundle: Bundle, size: int, cores: Cores) -> Checked:
        checked = self._closed_loop(bundle, size, None)
        assert isinstance(checked.result, validation.LoopValidation)
        return Checked(dataclasses.replace(checked.result, requested=size))

    def unpack_validation(self, stored: Mapping[str, Any]) -> tuple[Any, int]:
        return validation.LoopValidation.unpack(stored), stored["requested"]

    def _closed_loop(self, bundle: Bundle, episodes: int, nodes: Path | None) -> Checked:
        study, data = self.study, self.study.data
        sets = {role: quantifying.open_set(study, role, self.stages.out) for role in quantifying.ROLES}
        test, is_new = sets["test"], bool(data.validation)
        if data.validation and data.validation.file:
            test = validation.open_test_set(bundle, data.validation.file)
            check_separate(test, {role: one for role, one in sets.items() if one}, allow_overlap=data.allow_overlap)
        return Checked(
            validation.validate(bundle, test, is_new=is_new, episodes=episodes, seed=study.seed, nodes=nodes)
        )
