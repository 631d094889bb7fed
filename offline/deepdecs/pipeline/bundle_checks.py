"""Driving a bundle by itself, with no study: in bulk, or through the ROS nodes in this process."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepdecs.cli.registry import world_named
from deepdecs.io.datasets import Dataset
from deepdecs.io.files import locked, refuse_to_overwrite
from deepdecs.mobile.recordings.finding import Given, find_recordings
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.pipeline.application import Result, SimulatedWorld, Trial
from deepdecs.pipeline.study_checks import DRIVES, VALIDATION, VERDICT, files_of
from deepdecs.pipeline.workspace import Files
from deepdecs.study.sections.simulation import MAX_VALIDATION_LEGS, VALIDATION_LEGS
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.installation import require
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores


def simulate_bundle(
    bundle: Path | str,
    *,
    legs: int | None = None,
    seed: int = 0,
    out: Path | str | None = None,
    tracks: Given | None = None,
    reading: TrackOptions | None = None,
    changes: Changes | None = None,
) -> Verdict:
    """Drive `legs` legs through the ROS nodes, in this process, and compare them with the bundle's prediction.

    A crowd bundle drives among the people of `tracks`, or in a fresh crowd if it was made with a made-up one.
    `changes` make the simulated robot or its people other than the bundle assumes.
    """
    world, loaded = _opened(Path(bundle))
    trial = _trial(bundle, loaded, legs or loaded.kind.node_legs, seed, tracks, reading, Cores())
    if changes:
        with naming(trial.path):
            changes.check_for(loaded.world)
        trial = trial._replace(changes=changes)
    with locked(out):
        checked = world.simulate_alone(trial)
        _write(out, files_of(checked, VERDICT, DRIVES), trial)
    assert isinstance(checked.result, Verdict)
    return checked.result


def validate_bundle(
    bundle: Path | str,
    *,
    legs: int | None = None,
    seed: int = 0,
    out: Path | str | None = None,
    tracks: Given | None = None,
    reading: TrackOptions | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> Result:
    """Like `simulate_bundle`, but in bulk: far quicker, and without ROS."""
    world, loaded = _opened(Path(bundle))
    count = legs or VALIDATION_LEGS
    if not 0 < count <= MAX_VALIDATION_LEGS:
        raise InputError(f"a validation takes from 1 to {MAX_VALIDATION_LEGS:,} legs, not {count:,}")
    trial = _trial(bundle, loaded, count, seed, tracks, reading, Cores(workers, cluster))
    with locked(out):
        checked = world.validate_alone(trial)
        if out:
            _write(out, {**files_of(checked, VALIDATION, DRIVES), **world.report_alone(trial, checked.result)}, trial)
    return checked.result


def _opened(path: Path) -> tuple[type[SimulatedWorld], Bundle]:
    bundle = Bundle.load(path)
    with naming(path):
        bundle.kind.check_simulable()
    world = world_named("braking" if bundle.world else bundle.kind.name)
    assert issubclass(world, SimulatedWorld), "no other world's bundle is simulable"
    return world, bundle


def _trial(
    path: Path | str,
    bundle: Bundle,
    legs: int,
    seed: int,
    tracks: Given | None,
    reading: TrackOptions | None,
    cores: Cores,
) -> Trial:
    return Trial(Path(path), bundle, legs, seed, find_recordings(tracks or []), reading or TrackOptions(), cores)


def _write(out: Path | str | None, files: Files, trial: Trial) -> None:
    if out:
        refuse_to_overwrite([Path(out) / name for name in files], [trial.path, *trial.tracks])
        for name, content in files.items():
            write_atomically(Path(out) / name, content)


def replay(bundle: Path, test: Dataset, count: int, *, seed: int) -> Iterator[str]:
    """A line on the decision for each of the first `count` inputs."""
    loaded = Bundle.load(bundle)
    policy = loaded.policy
    inputs = np.array(list(itertools.islice(itertools.chain.from_iterable(test.batches()), count)))
    frames = loaded.perceiver().as_images(inputs)
    decisions = require("deepdecs_ros.nodes.composition").replay(bundle, frames, seed=seed)
    for decision, label in zip(decisions, test.labels, strict=False):
        grades = [verifier.describe(decision.basis.grades[verifier.name]) for verifier in policy.verifiers]
        seen = ", ".join([f"{decision.basis.predicted} predicted", *grades])
        yield f"truly {policy.classes[label]}; {seen}: {decision.action}"
