"""The stage that quantifies the network's errors."""

import dataclasses
from pathlib import Path

import numpy as np

from deepdecs.feedback import log, quietly
from deepdecs.files.matrices import matrices_text, read_matrices
from deepdecs.pipeline.data import open_set, samples_of
from deepdecs.pipeline.modelling import design_of
from deepdecs.pipeline.network import bare_perceiver
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.counting import confusion_counts
from deepdecs.quantify.evidence import Evidence
from deepdecs.quantify.fitting import calibration_summary, fit_verifiers, gradings, warn_of_idle_verifiers
from deepdecs.quantify.overlap import check_separate
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.indicators import default_reference, hypervolume
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.arrays import Array
from deepdecs_ros.atomic import to_json
from deepdecs_ros.control.bundle import pack_perceiver, zip_parts
from deepdecs_ros.errors import InfeasibleError
from deepdecs_ros.perception.perceiver import Perceiver

PERCEIVER = "perception.zip"


def quantify(study: Study, folder: Path) -> Files:
    test, calibration = (open_set(study, role, folder) for role in ("test", "calibration"))
    if test:
        others = {"training": open_set(study, "train", folder), "calibration": calibration}
        check_separate(
            test, {role: data for role, data in others.items() if data}, allow_overlap=study.data.allow_overlap
        )
    perceiver = temperature = None
    if study.network:
        merit = _FrontMerit(study, folder)
        perceiver, temperature = fit_verifiers(
            bare_perceiver(study, study.network, folder, test or calibration), study.verifiers, calibration, merit
        )
    calibrated = {}
    if test and perceiver:
        counts, logits = confusion_counts(perceiver, test)
        warn_of_idle_verifiers(study.verifiers, counts)
        calibrated = calibration_summary(perceiver, logits, test.labels, temperature)
    else:
        counts = _given_counts(study)
    evidence = _evidence(study, folder, perceiver, counts)
    for verifier in evidence.verifiers:
        if verifier.caveat:
            log.warning(f"verifier '{verifier.name}': {verifier.caveat}")
    settings = [dataclasses.asdict(entry) for entry in perceiver.settings] if perceiver else []
    return {
        "matrices.txt": matrices_text(counts),
        "evidence.json": to_json({**evidence.pack(), "calibration": calibrated, "settings": settings}),
        **({PERCEIVER: zip_parts(pack_perceiver(perceiver))} if perceiver else {}),
    }


def _evidence(study: Study, folder: Path, perceiver: Perceiver | None, counts: Array) -> Evidence:
    return Evidence(counts, gradings(study.verifiers, perceiver), samples_of(study, folder, perceiver))


def _given_counts(study: Study) -> Array:
    assert study.matrices, "the schema requires matrices where there is no test set"
    written = study.matrices.classes or study.classes
    counts = read_matrices(study.matrices.file, written, [verifier.grade_count for verifier in study.verifiers])
    order = [written.index(name) for name in study.classes]
    return np.asarray(counts[:, order][:, :, order])


class _FrontMerit:
    """The hypervolume of the front that some counts would give."""

    def __init__(self, study: Study, folder: Path) -> None:
        self._study, self._folder, self._reference = study, folder, study.search.reference

    def __call__(self, perceiver: Perceiver, counts: Array) -> float:
        study = self._study
        design = design_of(study, _evidence(study, self._folder, perceiver, counts))
        options = SearchOptions(
            study.search.grid, study.search.budget / 5, study.seed, recheck_seconds=0, thorough=False
        )
        try:
            with quietly():
                front = design.front(options)
        except InfeasibleError:
            return -1.0
        self._reference = self._reference or default_reference([front])
        return hypervolume(front, self._reference)
