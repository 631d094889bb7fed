"""The generic application: the study names its data sets or its confusion counts, and the model alone predicts."""

from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.io.datasets import Dataset
from deepdecs.pipeline import bundling, quantifying
from deepdecs.pipeline.promises import terms_of
from deepdecs.pipeline.stages import Application
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.evidence import Sample
from deepdecs.study.fields import ensure
from deepdecs.study.schema import Study
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.perception.perceiver import Perceiver


class GenericApplication(Application):
    @classmethod
    def check_study(cls, study: Study) -> None:
        sets, network = study.data, study.network
        ensure(bool(sets.test) != bool(study.matrices), "give either data.test or matrices")
        ensure(network or not sets.test, "data.test: needs a network, or `network: {logits: true}`")
        ensure(not (network and network.train) or sets.train, "network.train: needs data.train")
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
        if picked.by_rule:  # the tight intervals are made for the rule's choice alone
            predictions = self.stages.picker(picked.setup).predictions(picked.point)
        else:
            predictions = picked.model.predictions(picked.front, picked.point, picked.confidence)
        return bundling.make_bundle(picked, predictions, terms_of(picked.model, picked.controller))
