"""Sending a bundle through the ROS nodes, in this process."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepdecs.feedback import progress
from deepdecs.files.datasets import Dataset
from deepdecs.files.outputs import refuse_to_overwrite
from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.control.bundle import Bundle
from deepdecs_ros.installation import require
from deepdecs_ros.simulation.verdict import Verdict


def simulate_bundle(bundle: Path | str, *, legs: int = 5000, seed: int = 0, out: Path | str | None = None) -> Verdict:
    """Drive `legs` legs through the ROS nodes, in this process, and compare them with the bundle's prediction."""
    composition = require("deepdecs_ros.nodes.composition")
    with progress("simulating through the ROS nodes", legs) as advance:
        verdict: Verdict = composition.simulate(Path(bundle), legs=legs, seed=seed, advance=advance)
    if out:
        refuse_to_overwrite([Path(out) / "verdict.json"], [Path(bundle)])
        write_atomically(Path(out) / "verdict.json", to_json(verdict.pack()))
    return verdict


def replay(bundle: Path, test: Dataset, count: int, *, seed: int) -> Iterator[str]:
    """A line on the decision for each of the first `count` inputs."""
    policy = Bundle.load(bundle).policy
    inputs = np.array(list(itertools.islice(itertools.chain.from_iterable(test.batches()), count)))
    decisions = require("deepdecs_ros.nodes.composition").replay(bundle, inputs, seed=seed)
    for decision, label in zip(decisions, test.labels, strict=False):
        grades = [verifier.describe(decision.basis.grades[verifier.name]) for verifier in policy.verifiers]
        seen = ", ".join([f"{decision.basis.predicted} predicted", *grades])
        yield f"truly {policy.classes[label]}; {seen}: {decision.action}"
