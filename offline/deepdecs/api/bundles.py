"""Driving a bundle by itself, with no study: in bulk, or through the ROS nodes."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

from deepdecs.io.datasets import Dataset
from deepdecs.io.files import locked
from deepdecs.mobile.recordings.finding import Given, find_recordings
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.results import SiteResults
from deepdecs.paper.validation import Validation
from deepdecs.pipeline.stages import VALIDATION, VERDICT, Checked, files_of
from deepdecs.pipeline.validation import LoopValidation, open_test_set, validate
from deepdecs.pipeline.workspace import BUNDLE, DRIVES, Files, Workspace, checksum
from deepdecs.study.sections import MAX_VALIDATION_LEGS, VALIDATION_LEGS
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.sim.bundles import check_simulable, default_legs
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores

#: The rollouts drive them all first, within the time limit. A lidar's leg takes some thirty times as long.
_LEGS_TO_DRAW_FROM, _LIDAR_LEGS_TO_DRAW_FROM = 10_000, 1000
#: Longer than within a study's run, since here the verdict is all that was asked for.
_TIME_LIMIT = 180.0


def simulate_bundle(
    bundle: Path | str,
    *,
    legs: int | None = None,
    seed: int = 0,
    out: Path | str | None = None,
    tracks: Given | None = None,
    reading: TrackOptions | None = None,
    changes: Changes | None = None,
    test: Path | str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
) -> Verdict | LoopValidation:
    """Drive `legs` legs through the ROS nodes, and compare them with the bundle's prediction.

    Among people and without `legs`, it runs until it confirms or rejects the prediction, or for `time_limit` seconds.
    A crowd bundle drives among the people of `tracks`, or in a fresh crowd if it was made with a synthetic one.
    `changes` make the simulated robot or its people other than the bundle assumes.
    The bundle of any other system runs `legs` episodes of its model, on the labelled inputs of `test`.
    """
    path, recordings = Path(bundle), find_recordings(tracks or [])
    loaded = _opened(path, recordings, test, out)
    if time_limit is not None and (legs or not loaded.world or not 0 < time_limit < math.inf):
        raise InputError(f"{path}: a time limit is a positive number of seconds, for a run among people without --legs")
    if not loaded.simulated:
        if changes:
            raise InputError(f"{path}: the bundle is not for a mobile robot, so there is no robot to change")
        return _closed_loop(path, loaded, test, legs, seed, out, through_nodes=True)
    count = legs or default_legs(loaded)
    if changes:
        with naming(path):
            changes.check_for(loaded.world)
    with locked(out):
        if loaded.world:
            import deepdecs.mobile.application as mobile

            if not (legs or loaded.world.is_ideal):
                count = _LIDAR_LEGS_TO_DRAW_FROM if loaded.world.sensor.scan else _LEGS_TO_DRAW_FROM
            scenario = mobile.scenario_for(path, loaded, count, seed, recordings, reading or TrackOptions())
            seconds = None if legs else time_limit or _TIME_LIMIT
            checked = mobile.simulate_in_nodes(path, scenario, changes or Changes(), Cores(workers), seconds)
        else:
            import deepdecs.paper.application as paper

            checked = paper.simulate_in_nodes(path, count, seed)
        _write(out, "simulate", loaded, files_of(checked, VERDICT, DRIVES), [path, *recordings])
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
    test: Path | str | None = None,
) -> SiteResults | Validation | LoopValidation:
    """Like `simulate_bundle`, but in bulk: far quicker, and without ROS."""
    path, recordings = Path(bundle), find_recordings(tracks or [])
    loaded, count, cores = _opened(path, recordings, test, out), legs or VALIDATION_LEGS, Cores(workers, cluster)
    if not 0 < count <= MAX_VALIDATION_LEGS:
        raise InputError(f"a validation takes from 1 to {MAX_VALIDATION_LEGS:,} legs, not {count:,}")
    if not loaded.simulated:
        return _closed_loop(path, loaded, test, legs, seed, out, through_nodes=False)
    if loaded.world and loaded.world.is_ideal:
        raise InputError(
            f"{path}: a format 2 bundle assumes instant brakes, and cannot be validated in bulk. "
            "`deepdecs migrate` converts its study, and `deepdecs simulate` drives the bundle through the nodes"
        )
    with locked(out):
        if not loaded.world:
            import deepdecs.paper.application as paper

            validation = paper.validate_in_bulk(loaded, count, seed, cores)
            _write(out, "validate", loaded, files_of(Checked(validation), VALIDATION, DRIVES), [path])
            return validation
        import deepdecs.mobile.application as mobile

        scenario = mobile.scenario_for(path, loaded, count, seed, recordings, reading or TrackOptions())
        results, drives = mobile.validate_in_bulk(loaded, scenario, cores, is_recorded=bool(recordings))
        if out:
            files = files_of(Checked(results, drives), VALIDATION, DRIVES)
            _write(
                out,
                "validate",
                loaded,
                {**files, **mobile.validation_report(loaded, results, recordings)},
                [path, *recordings],
            )
        return results


def _closed_loop(
    path: Path,
    bundle: Bundle,
    test: Path | str | None,
    episodes: int | None,
    seed: int,
    out: Path | str | None,
    *,
    through_nodes: bool,
) -> LoopValidation:
    if (bundle.perception or through_nodes) and not test:
        raise InputError(f"{path}: give --test with labelled inputs, to be sent through the bundle's network")
    with locked(out):
        data = open_test_set(bundle, Path(test)) if test else None
        is_new = data is not None and checksum(data.path) not in _test_checksums(bundle)
        result = validate(
            bundle, data, is_new=is_new, episodes=episodes, seed=seed, nodes=path if through_nodes else None
        )
        stage, file = ("simulate", VERDICT) if through_nodes else ("validate", VALIDATION)
        _write(out, stage, bundle, files_of(Checked(result), file, DRIVES), [path, *([data.path] if data else [])])
    return result


def _test_checksums(bundle: Bundle) -> list[str]:
    return [known for name, known in bundle.provenance["sha256"].items() if name.startswith("test ")]


def _opened(path: Path, recordings: list[Path], test: Path | str | None, out: Path | str | None) -> Bundle:
    bundle = Bundle.load(path)
    if out and (other := Path(out) / BUNDLE).is_file() and checksum(other) != checksum(path):
        raise InputError(f"{out}: holds another bundle, and its results; choose another folder")
    with naming(path):
        if bundle.simulated:
            check_simulable(bundle)
        elif "plant" not in bundle.provenance:
            raise InputError("the bundle does not hold its study's model; make it again with `deepdecs select`")
        if test and bundle.simulated:
            raise InputError("the bundle is checked in its own simulator, which takes no --test")
        if recordings and not bundle.world:
            raise InputError("the bundle is not for a crowd; make one with `deepdecs init --tracks`")
    return bundle


def _write(out: Path | str | None, stage: str, bundle: Bundle, files: Files, inputs: list[Path]) -> None:
    if out:
        Workspace(Path(out), inputs).store_check(stage, bundle.id, files)


def replay(bundle: Path, test: Dataset, count: int, *, seed: int) -> Iterator[str]:
    """A line on the decision for each of the first `count` inputs, in the lowest state of the table."""
    loaded = Bundle.load(bundle)
    policy = loaded.policy
    images = map(loaded.perceiver().as_images, test.batches())
    frames = itertools.islice(itertools.chain.from_iterable(images), count)
    state = min(situation.state for situation in policy.table.keys() - policy.unvisited)
    where = "".join(f"{name}={value}, " for name, value in zip(policy.state_names, state, strict=True))
    with optional_imports():
        from deepdecs_ros.nodes import composition
    decisions = composition.replay(bundle, frames, seed=seed, state=state)
    for decision, label in zip(decisions, test.labels, strict=False):
        if decision.fault or not decision.basis:
            yield f"truly {policy.classes[label]}; {decision.fault}: {decision.action}"
            continue
        grades = [verifier.describe(decision.basis.grades[verifier.name]) for verifier in policy.verifiers]
        seen = ", ".join([f"{decision.basis.predicted} predicted", *grades])
        yield f"truly {policy.classes[label]}; {where}{seen}: {decision.action}"
