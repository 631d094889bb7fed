"""The networks and verifiers, on the authors' test set."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.workbench import (
    PAPER_CONSTANTS,
    ROBOT,
    Figure,
    changed_study,
    demo_results,
    published,
    seconds_per_call,
)
from deepdecs import Pipeline
from deepdecs.networks.reader import read_network
from deepdecs_ros.arrays import Array
from deepdecs_ros.control.bundle import Bundle
from deepdecs_ros.perception.verifiers import make_verifier

_CLASSES = ["Collision_N", "Collision_Y"]


def _test_set() -> tuple[Array, Array]:
    table = np.loadtxt(published("robot/test_set.csv"), delimiter=",", skiprows=1)
    return table[:, 1:6], table[:, 6]


def local_certificate(folder: Path) -> Iterator[Figure]:
    network, (inputs, _) = read_network(published("robot/model.h5")), _test_set()
    logits, local, gloro = network(inputs), *(make_verifier(kind, network, [0.05], {}) for kind in ("local", "gloro"))
    share, by_gloro = (verifier.grade(inputs, logits).mean() for verifier in (local, gloro))
    measured = f"{share:.1%}; proven GloRo {by_gloro:.1%}"
    yield Figure("authors' network: certified locally at ε = 0.05", measured, "85 %", share >= 0.85)
    alone, plain = (
        seconds_per_call(f) for f in (lambda: local.grade(inputs[:1], logits[:1]), lambda: network(inputs[:1]))
    )
    measured = f"{alone * 1e3:.2f} ms, {alone / plain:.0f} × the network's own pass"
    yield Figure("the same, one input at a time", measured, "1 ms", alone < 1e-3)


def demo_network(folder: Path) -> Iterator[Figure]:
    perceiver, (observations, labels) = Bundle.load(demo_results() / "controller.bundle").perceiver(), _test_set()
    inputs, logits = perceiver.infer(observations)
    accuracy = np.mean([(perceiver.classify(logits)[labels == k] == k).mean() for k in (0, 1)])
    gloro = perceiver.verifiers["gloro"]
    measured = f"{accuracy:.1%}; GloRo certifies {gloro.grade(inputs, logits).mean():.1%} at ε = {gloro.thresholds[0]}"
    yield Figure("demo network: balanced accuracy", measured, "93 %", bool(accuracy >= 0.93))


def _hypervolumes(folder: Path, verifiers: list[dict[str, Any]]) -> dict[str, float]:
    study = changed_study(
        ROBOT / "study.yaml",
        folder,
        classes=_CLASSES,
        data={"test": str(published("robot/test_set.csv")), "calibration": str(published("robot/calibration.csv"))},
        network={"file": str(published("robot/model.h5")), "classes": _CLASSES[::-1]},
        verifiers=verifiers,
        model={"file": "model.pm", "constants": PAPER_CONSTANTS},
        search={"budget": 30, "reference": [0.75, 15]},
    )
    Pipeline(study, folder / "out").synthesise()
    setups = json.loads((folder / "out" / "setups.json").read_text(encoding="utf-8"))["setups"]
    return {name: setup["hypervolume"] for name, setup in setups.items()}


def tuning(folder: Path) -> Iterator[Figure]:
    confidence = {"name": "confidence", "thresholds": 0.8, "options": {"temperature": 1 / 1.1019514139744566}}
    gloro = {"name": "gloro", "thresholds": 0.05, "options": {"unproven_bound": 32.994}}
    theirs = _hypervolumes(folder / "theirs", [gloro, confidence])
    tuned = _hypervolumes(folder / "tuned", [{"name": "margin", "tune": True, "grades": 6}])["margin"]
    yield Figure(
        "authors' network: hypervolume with the margin tuned into 6 grades",
        f"{tuned:.4f}; no verifier {theirs['none']:.4f}, perfect perception {theirs['perfect']:.4f}",
        f"above their two verifiers' {theirs['gloro+confidence']:.4f}",
        tuned > theirs["gloro+confidence"],
    )


BENCHMARKS = (local_certificate, demo_network, tuning)
