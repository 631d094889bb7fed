"""Driving a bundle by itself, with no study: in bulk, or through the ROS nodes in this process."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepdecs.io.datasets import Dataset
from deepdecs.io.files import locked, refuse_to_overwrite
from deepdecs.mobile.recordings.finding import Given, find_recordings
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.results import SiteResults
from deepdecs.paper.validation import Validation
from deepdecs.pipeline.study_checks import DRIVES, VALIDATION, VERDICT, Checked, files_of
from deepdecs.pipeline.workspace import Files
from deepdecs.study.sections import MAX_VALIDATION_LEGS, VALIDATION_LEGS
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.sim.bundles import check_simulable, default_legs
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
    path, recordings = Path(bundle), find_recordings(tracks or [])
    loaded = _opened(path, recordings)
    count = legs or default_legs(loaded)
    if changes:
        with naming(path):
            changes.check_for(loaded.world)
    with locked(out):
        if loaded.world:
            import deepdecs.mobile.application as mobile

            scenario = mobile.scenario_for(path, loaded, count, seed, recordings, reading or TrackOptions())
            checked = mobile.simulate_in_nodes(path, scenario, changes)
        else:
            import deepdecs.paper.application as paper

            checked = paper.simulate_in_nodes(path, count, seed)
        _write(out, files_of(checked, VERDICT, DRIVES), [path, *recordings])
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
) -> SiteResults | Validation:
    """Like `simulate_bundle`, but in bulk: far quicker, and without ROS."""
    path, recordings = Path(bundle), find_recordings(tracks or [])
    loaded, count, cores = _opened(path, recordings), legs or VALIDATION_LEGS, Cores(workers, cluster)
    if not 0 < count <= MAX_VALIDATION_LEGS:
        raise InputError(f"a validation takes from 1 to {MAX_VALIDATION_LEGS:,} legs, not {count:,}")
    if loaded.world and loaded.world.is_ideal:
        raise InputError(
            f"{path}: a format 2 bundle assumes instant brakes, and cannot be validated in bulk. "
            "`deepdecs migrate` converts its study, and `deepdecs simulate` drives the bundle through the nodes"
        )
    with locked(out):
        if not loaded.world:
            import deepdecs.paper.application as paper

            validation = paper.validate_in_bulk(loaded, count, seed, cores)
            _write(out, files_of(Checked(validation), VALIDATION, DRIVES), [path])
            return validation
        import deepdecs.mobile.application as mobile

        scenario = mobile.scenario_for(path, loaded, count, seed, recordings, reading or TrackOptions())
        results, drives = mobile.validate_in_bulk(loaded, scenario, cores, is_recorded=bool(recordings))
        if out:
            files = files_of(Checked(results, drives), VALIDATION, DRIVES)
            _write(out, {**files, **mobile.validation_report(loaded, results, recordings)}, [path, *recordings])
        return results


def _opened(path: Path, recordings: list[Path]) -> Bundle:
    bundle = Bundle.load(path)
    with naming(path):
        check_simulable(bundle)
        if recordings and not bundle.world:
            raise InputError("the bundle is for the paper's world, not a crowd; make one with `deepdecs init --tracks`")
    return bundle


def _write(out: Path | str | None, files: Files, inputs: list[Path]) -> None:
    if out:
        refuse_to_overwrite([Path(out) / name for name in files], inputs)
        for name, content in files.items():
            write_atomically(Path(out) / name, content)


def replay(bundle: Path, test: Dataset, count: int, *, seed: int) -> Iterator[str]:
    """A line on the decision for each of the first `count` inputs."""
    loaded = Bundle.load(bundle)
    policy = loaded.policy
    inputs = np.array(list(itertools.islice(itertools.chain.from_iterable(test.batches()), count)))
    frames = loaded.perceiver().as_images(inputs)
    with optional_imports():
        from deepdecs_ros.nodes import composition
    decisions = composition.replay(bundle, frames, seed=seed)
    for decision, label in zip(decisions, test.labels, strict=False):
        grades = [verifier.describe(decision.basis.grades[verifier.name]) for verifier in policy.verifiers]
        seen = ", ".join([f"{decision.basis.predicted} predicted", *grades])
        yield f"truly {policy.classes[label]}; {seen}: {decision.action}"
