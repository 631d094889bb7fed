"""A study's data sets, and the stage that counts the network's errors on them."""

import dataclasses
import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.feedback import log, quietly
from deepdecs.intervals.region import FEW_GROUPS
from deepdecs.io.datasets import Columns, Dataset, open_dataset
from deepdecs.io.matrices import matrices_text, read_matrices
from deepdecs.io.networks.study_network import bare_perceiver, check_output_order
from deepdecs.model.method.context import Context
from deepdecs.pipeline.modelling import looks_at_one_object, measured_model_of
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.counting import check_separate, context_of, looks_of, measure_evidence
from deepdecs.quantify.evidence import ContextCounts, Evidence, Sample
from deepdecs.quantify.fitting import calibration_summary, fit_verifiers, gradings, warn_of_idle_verifiers
from deepdecs.study.schema import Study
from deepdecs.synthesis.results.indicators import default_reference, hypervolume
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.arrays import Array
from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import pack_perceiver, zip_parts
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.errors import InfeasibleError, InputError
from deepdecs_ros.perception.perceiver import Perceiver

PERCEIVER = "perception.zip"
#: Gives the sums behind each of the model's measured constants, which may depend on what the perceiver makes of them.
Sampler = Callable[[Perceiver | None], dict[str, Sample]]


def quantify(study: Study, folder: Path, sample: Sampler) -> Files:
    """Fits the verifiers on the calibration set, and counts on the test set or else reads the study's matrices."""
    _check_context(study)
    test, calibration = (open_set(study, role, folder) for role in ("test", "calibration"))
    if test:
        others = {"training": open_set(study, "train", folder), "calibration": calibration}
        check_separate(
            test, {role: data for role, data in others.items() if data}, allow_overlap=study.data.allow_overlap
        )
    perceiver = temperature = None
    if study.network:
        merit = _FrontMerit(study, sample)
        perceiver, temperature = fit_verifiers(
            bare_perceiver(study, study.network, folder, test or calibration), study.verifiers, calibration, merit
        )
    verifiers, samples = gradings(study.verifiers, perceiver), sample(perceiver)
    if test and perceiver:
        looks, logits = looks_of(perceiver, test, study.data.context)
        repeats = 1 if study.data.independent_looks else looks_at_one_object(study)
        counted = measure_evidence(looks, verifiers, len(study.classes), study.data.context, {}, repeats)
        evidence = dataclasses.replace(counted, samples=samples)
        check_output_order(study, perceiver, evidence.counts)
        warn_of_idle_verifiers(study.verifiers, evidence.counts)
        _warn_of_few_groups(study, test)
        calibrated = calibration_summary(perceiver, logits, test.labels, temperature)
    else:
        evidence, calibrated = _without_contexts(study, _given_counts(study), verifiers, samples), {}
    return evidence_files(evidence, perceiver, calibrated)


def evidence_files(evidence: Evidence, perceiver: Perceiver | None, calibrated: Mapping[str, Any]) -> Files:
    """The stage's files. `calibrated` is the summary of the network's calibration."""
    for verifier in evidence.verifiers:
        if verifier.caveat:
            log.warning(f"verifier '{verifier.name}': {verifier.caveat}")
    settings = [dataclasses.asdict(entry) for entry in perceiver.settings] if perceiver else []
    return {
        "matrices.txt": matrices_text(evidence.counts),
        "evidence.json": to_json({**evidence.pack(), "calibration": calibrated, "settings": settings}),
        **({PERCEIVER: zip_parts(pack_perceiver(perceiver))} if perceiver else {}),
    }


def _check_context(study: Study) -> None:
    """Contexts and groups need a file whose rows give them."""
    data = study.data
    for key, is_given in (("context", context_of(data.context).width), ("group", data.group)):
        if is_given and not (data.test and data.test.file):
            raise InputError(f"data.{key}: needs a file under data.test, whose rows give it")


def _warn_of_few_groups(study: Study, test: Dataset) -> None:
    if test.groups is None:
        return
    counts = {name: len(set(test.groups[test.labels == number])) for number, name in enumerate(study.classes)}
    rarest = min(counts, key=counts.__getitem__)
    if counts[rarest] < FEW_GROUPS:
        log.warning(
            f"{test.path}: class '{rarest}' occurs in only {counts[rarest]} of the groups. Below {FEW_GROUPS}, each "
            "group counts as a single input, so the intervals say little"
        )


def _without_contexts(study: Study, counts: Array, verifiers: list[Grading], samples: dict[str, Sample]) -> Evidence:
    """From bare counts, which can still give the classes' probabilities."""
    tally = None
    if context_of(study.data.context).measured_classes:
        tally = dataclasses.replace(ContextCounts.of_counts(counts), context=Context(measured_classes=True))
    return Evidence(counts, verifiers, samples, tally)


def _given_counts(study: Study) -> Array:
    assert study.matrices, "the schema requires matrices where there is no test set"
    written = study.matrices.classes or study.classes
    counts = read_matrices(study.matrices.file, written, [verifier.grade_count for verifier in study.verifiers])
    order = [written.index(name) for name in study.classes]
    return np.asarray(counts[:, order][:, :, order])


class _FrontMerit:
    """The hypervolume of the front that some counts would give."""

    def __init__(self, study: Study, sample: Sampler) -> None:
        self._study, self._sample, self._reference = study, sample, study.search.reference

    def __call__(self, perceiver: Perceiver, counts: Array) -> float:
        study = self._study
        verifiers, samples = gradings(study.verifiers, perceiver), self._sample(perceiver)
        model = measured_model_of(study, _without_contexts(study, counts, verifiers, samples))
        options = SearchOptions(
            study.search.grid, study.search.budget / 5, study.seed, recheck_seconds=0, thorough=False
        )
        try:
            with quietly():
                front = model.front(options)
        except InfeasibleError:
            return -1.0
        self._reference = self._reference or default_reference([front])
        return hypervolume(front, self._reference)


ROLES = ("train", "calibration", "test")


class Examples(Dataset):
    """Rows (n, features) and their classes (n,), in memory. `path` is what messages call them."""

    def __init__(self, path: Path, rows: Array, labels: Array) -> None:
        self.path, self.rows, self.labels = path, rows, labels

    def batches(self) -> Iterator[Array]:
        yield self.rows


def file_of(study: Study, role: str, folder: Path) -> Path | None:
    """The study's own file, or the one that its application makes in `folder`. None if the study has no such set."""
    source = getattr(study.data, role)
    return source and (source.file or folder / "data" / f"{role}.npz")


def open_set(study: Study, role: str, folder: Path) -> Dataset | None:
    data, file = study.data, file_of(study, role, folder)
    if file is None:
        return None
    if not getattr(data, role).file:
        return open_dataset(file, study.classes, Columns())
    context = list(data.context.variables.values()) if data.context else []
    columns = Columns(data.label, data.features, data.group, context, is_test=role == "test")
    return open_dataset(file, study.classes, columns)


def npz_bytes(arrays: dict[str, Array]) -> bytes:
    """An .npz file without timestamps, so that equal data has an equal checksum."""
    parts = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array)
        parts[f"{name}.npy"] = buffer.getvalue()
    return zip_parts(parts)
