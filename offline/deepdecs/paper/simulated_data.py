"""Data sets and samples of the model's constants, drawn from the paper's world."""

from pathlib import Path

import numpy as np

from deepdecs.feedback import progress
from deepdecs.pipeline.quantifying import ROLES, npz_bytes
from deepdecs.pipeline.workspace import Files
from deepdecs.quantify.evidence import Sample
from deepdecs.study.schema import Study
from deepdecs.study.sections import Simulation
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.perception.perceiver import Perceiver

_MEASUREMENTS = "data/measurements.npz"
# Every use of randomness has a stream of its own, so that no two sets share an input.
STREAMS = {name: number for number, name in enumerate((*ROLES, "measurements", "validation"), 1)}


def simulated_set(study: Study, role: str) -> Files:
    """One of the `ROLES`, drawn from the paper's world."""
    with optional_imports():
        from deepdecs_ros.sim.paper import sampling
    source = getattr(study.data, role)
    if len(study.classes) != 2:
        raise InputError(f"data.{role}: the simulation has 2 classes, and the study {len(study.classes)}")
    with progress(f"simulating the {role} set", source.simulate) as advance:
        seed = [study.seed, STREAMS[role]]
        inputs, labels = sampling.labelled_encounters(source.simulate, seed, balanced=source.balanced, advance=advance)
    return {f"data/{role}.npz": npz_bytes({"inputs": inputs, "labels": np.eye(2, dtype=np.uint8)[labels]})}


def sample_count(study: Study) -> int:
    """How many situations the simulation measures constants on; 0 if the model takes none from it."""
    return (study.simulation or Simulation()).samples * any(entry.quantity for entry in study.model.measured.values())


def measurements(study: Study) -> Files:
    """Samples of every quantity that the simulation can measure."""
    with optional_imports():
        from deepdecs_ros.sim.paper import sampling
    with progress("measuring the model's constants", sample_count(study)) as advance:
        seed = [study.seed, STREAMS["measurements"]]
        found = sampling.measure(sample_count(study), seed, advance=advance)
    fields = {
        f"{name}.{key}": value
        for name, one in found.items()
        for key, value in one._asdict().items()
        if value is not None
    }
    return {_MEASUREMENTS: npz_bytes(fields)}


def samples_of(study: Study, folder: Path, perceiver: Perceiver | None) -> dict[str, Sample]:
    """Each simulated constant's sums, kept by what the perceiver makes of each sample where that can matter."""
    stored = dict(np.load(folder / _MEASUREMENTS)) if sample_count(study) else {}
    return {
        constant: _simulated_sample(stored, entry.quantity, perceiver, len(study.classes))
        for constant, entry in study.model.measured.items()
        if entry.quantity
    }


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
