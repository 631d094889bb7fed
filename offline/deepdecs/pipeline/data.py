"""The stage that draws data sets and samples of model constants from the simulation."""

import io
from pathlib import Path

import numpy as np

from deepdecs.feedback import progress
from deepdecs.files.datasets import Columns, Dataset, open_dataset
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.evidence import Sample
from deepdecs.study.schema import Study
from deepdecs.study.sections.simulation import Simulation
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import zip_parts
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import require
from deepdecs_ros.perception.perceiver import Perceiver

ROLES = ("train", "calibration", "test")
_MEASUREMENTS = "data/measurements.npz"
# Every use of randomness has a stream of its own, so that no two sets share an input.
STREAMS = {name: number for number, name in enumerate((*ROLES, "measurements", "validation"), 1)}


def simulated_set(study: Study, role: str) -> Files:
    """One of the `ROLES`, drawn from the paper's world."""
    source, sampling = getattr(study.data, role), require("deepdecs_ros.worlds.paper.sampling")
    if len(study.classes) != 2:
        raise InputError(f"data.{role}: the simulation has 2 classes, and the study {len(study.classes)}")
    with progress(f"simulating the {role} set", source.simulate) as advance:
        seed = [study.seed, STREAMS[role]]
        inputs, labels = sampling.labelled_encounters(source.simulate, seed, balanced=source.balanced, advance=advance)
    return {f"data/{role}.npz": npz_bytes({"inputs": inputs, "labels": np.eye(2, dtype=np.uint8)[labels]})}


def open_set(study: Study, role: str, folder: Path) -> Dataset | None:
    """The study's own file, or the one that was simulated into `folder`. None if the study has no such set."""
    source, data = getattr(study.data, role), study.data
    if source is None:
        return None
    if source.file:
        context = list(data.context.variables.values()) if data.context else []
        columns = Columns(data.label, data.features, data.group, context, is_test=role == "test")
        return open_dataset(source.file, study.classes, columns)
    return open_dataset(folder / "data" / f"{role}.npz", study.classes, Columns())


def sample_count(study: Study) -> int:
    """How many situations the simulation measures constants on; 0 if the model takes none from it."""
    return (study.simulation or Simulation()).samples * any(entry.quantity for entry in study.model.measured.values())


def measurements(study: Study) -> Files:
    """Samples of every quantity that the simulation can measure."""
    with progress("measuring the model's constants", sample_count(study)) as advance:
        seed = [study.seed, STREAMS["measurements"]]
        found = require("deepdecs_ros.worlds.paper.sampling").measure(sample_count(study), seed, advance=advance)
    fields = {
        f"{name}.{key}": value
        for name, one in found.items()
        for key, value in one._asdict().items()
        if value is not None
    }
    return {_MEASUREMENTS: npz_bytes(fields)}


def samples_of(study: Study, folder: Path, perceiver: Perceiver | None) -> dict[str, Sample]:
    """Each measured constant's sums, kept by what the perceiver makes of each sample where that can matter."""
    stored = dict(np.load(folder / _MEASUREMENTS)) if sample_count(study) else {}
    samples = {}
    for constant, entry in study.model.measured.items():
        if entry.quantity:
            samples[constant] = _simulated_sample(stored, entry.quantity, perceiver, len(study.classes))
        else:
            samples[constant] = Sample(np.array([entry.trials, entry.successes, entry.successes], float), 0.0, 1.0)
    return samples


def _simulated_sample(stored: dict[str, Array], quantity: str, perceiver: Perceiver | None, classes: int) -> Sample:
    if f"{quantity}.values" not in stored:
        known = {key.partition(".")[0] for key in stored}
        raise InputError(f"model.measured: the simulation measures no '{quantity}'{suggest(quantity, known)}")
    powers = stored[f"{quantity}.values"][:, None] ** np.arange(3)  # (samples, 3): 1, the value and its square
    sums, observations = powers.sum(axis=0), stored.get(f"{quantity}.observations")
    if observations is not None and perceiver:
        predicted, outcomes = perceiver.perceive(observations)
        sums = np.zeros((np.prod(perceiver.grades, dtype=int), classes, 3))
        np.add.at(sums, (outcomes, predicted), powers)
    return Sample(sums, float(stored[f"{quantity}.lowest"]), float(stored[f"{quantity}.highest"]))


def npz_bytes(arrays: dict[str, Array]) -> bytes:
    """Unlike NumPy's, without dates, so that equal data has an equal checksum."""
    parts = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array)
        parts[f"{name}.npy"] = buffer.getvalue()
    return zip_parts(parts)
