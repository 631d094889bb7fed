"""Driving a bundle by itself, with no study: in bulk, or through the ROS nodes in this process."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepdecs.feedback import progress
from deepdecs.files.datasets import Dataset
from deepdecs.files.outputs import refuse_to_overwrite
from deepdecs.files.tracks.options import TrackOptions
from deepdecs.files.tracks.reader import read_tracks
from deepdecs.pipeline.data import STREAMS
from deepdecs.pipeline.workspace import Files, checksum
from deepdecs.study.sections.simulation import VALIDATION_LEGS
from deepdecs.worlds.crowd.ideal.validation import validate_site
from deepdecs.worlds.crowd.results import SiteResults
from deepdecs.worlds.paper.validation import Validation, validate
from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require
from deepdecs_ros.worlds.crowd.files import drives_csv
from deepdecs_ros.worlds.crowd.ideal.drivers import bundle_driver, chances_of_going
from deepdecs_ros.worlds.crowd.ideal.driving import drive
from deepdecs_ros.worlds.crowd.ideal.run import Run
from deepdecs_ros.worlds.crowd.legs import MAX_LEGS
from deepdecs_ros.worlds.crowd.site import MADE_UP, NODE_LEGS, Site, fresh_site
from deepdecs_ros.worlds.verdict import Verdict

DRIVES = "drives.csv"
_PAPER_LEGS = 5000


def simulate_bundle(
    bundle: Path | str,
    *,
    legs: int | None = None,
    seed: int = 0,
    out: Path | str | None = None,
    tracks: Path | str | None = None,
    reading: TrackOptions | None = None,
) -> Verdict:
    """Drive `legs` legs through the ROS nodes, in this process, and compare them with the bundle's prediction.

    A crowd bundle drives among the people of `tracks`, or in a fresh crowd if it was made with a made-up one.
    """
    path, files = Path(bundle), {}
    _check_folder(out)
    if site := _site_for(path, tracks, reading, seed):
        verdict, run = simulate_site(path, site, legs or NODE_LEGS)
        verdict = dataclasses.replace(verdict, caveats=[*_independence_notes(path, tracks), *verdict.caveats])
        files[DRIVES] = drives_csv(run)
    else:
        composition = require("deepdecs_ros.nodes.composition")
        with progress("simulating through the ROS nodes", legs or _PAPER_LEGS) as advance:
            verdict = composition.simulate(path, legs=legs or _PAPER_LEGS, seed=seed, advance=advance)
    _write(out, {"verdict.json": to_json(verdict.pack()), **files}, [bundle, tracks])
    return verdict


def validate_bundle(
    bundle: Path | str,
    *,
    legs: int | None = None,
    seed: int = 0,
    out: Path | str | None = None,
    tracks: Path | str | None = None,
    reading: TrackOptions | None = None,
) -> SiteResults | Validation:
    """Like `simulate_bundle`, but in bulk: far quicker, and without ROS."""
    loaded, count, files = Bundle.load(bundle), legs or VALIDATION_LEGS, {}
    _check_folder(out)
    if not 0 < count <= MAX_LEGS:
        raise InputError(f"a validation takes from 1 to {MAX_LEGS:,} legs, not {count:,}")
    results: SiteResults | Validation
    if site := _site_for(Path(bundle), tracks, reading, seed):
        source, notes = Path(tracks).name if tracks else MADE_UP, _independence_notes(Path(bundle), tracks)
        results, run = validate_site(loaded, site, count, source=source, notes=notes)
        from deepdecs.report.files import validation_files  # Matplotlib is slow to import

        files = {DRIVES: drives_csv(run), **(validation_files(loaded, results) if out else {})}
    else:
        predictions = {quantity: loaded.predictions[name] for quantity, name in loaded.simulated.items()}
        seeds = [seed, STREAMS["validation"]]
        results = validate(loaded.perceiver(), [loaded.policy], [predictions], journeys=1, lengths=[count], seed=seeds)
    _write(out, {"validation.json": to_json(results.pack()), **files}, [bundle, tracks])
    return results


def simulate_site(bundle: Path, site: Site, legs: int) -> tuple[Verdict, Run]:
    """Drive the site's first legs through the nodes, and check their decisions against those made in bulk."""
    composition = require("deepdecs_ros.nodes.composition")
    with progress("simulating through the ROS nodes", legs) as advance:
        verdict, run = composition.simulate_site(bundle, site, legs=legs, advance=advance)
    loaded = Bundle.load(bundle)
    if not np.isin(chances_of_going(loaded.policy), (0, 1)).all():
        return verdict, run  # a controller that draws at random does not repeat itself
    in_bulk = drive(site, run.legs, bundle_driver(loaded, np.random.default_rng(site.seed)))
    differing = sum(
        not np.array_equal(through_nodes, bulk)
        for through_nodes, bulk in zip(run.looks.choices_by_leg(), in_bulk.choices_by_leg(), strict=True)
    )
    unpredicted = {**verdict.unpredicted, "legs on which the nodes decided otherwise than the bulk run": differing}
    return dataclasses.replace(verdict, unpredicted=unpredicted), run


def _site_for(path: Path, tracks: Path | str | None, reading: TrackOptions | None, seed: int) -> Site | None:
    """None for a bundle of the paper's world."""
    bundle = Bundle.load(path)
    try:
        bundle.kind.check_simulable()
        if tracks and not bundle.world:
            raise InputError("the bundle is for the paper's world, not a crowd; make one with `deepdecs init --tracks`")
        if not tracks:
            return fresh_site(bundle, seed) if bundle.world else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    assert bundle.world
    people = read_tracks(Path(tracks), reading or TrackOptions())
    try:
        site = Site.of_whole(bundle.world, people, [seed])
        site.legs(1)
    except InputError as error:
        raise InputError(f"{tracks}: {error}") from None
    return site


def _independence_notes(path: Path, tracks: Path | str | None) -> list[str]:
    if tracks and checksum(Path(tracks)) in Bundle.load(path).provenance.get("sha256", {}).values():
        return [f"the bundle was made from {Path(tracks).name}, so this is no independent check"]
    return []


def _check_folder(out: Path | str | None) -> None:
    if out and Path(out).exists() and not Path(out).is_dir():
        raise InputError(f"{out}: the output must be a folder")


def _write(out: Path | str | None, files: Files, inputs: list[Path | str | None]) -> None:
    if out:
        refuse_to_overwrite([Path(out) / name for name in files], [Path(path) for path in inputs if path])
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
