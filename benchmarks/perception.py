"""The networks and verifiers, on the authors' test set and on the UCI digits."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import zoom
from sklearn.datasets import load_digits

from benchmarks.workbench import (
    PAPER_CONSTANTS,
    ROBOT,
    Figure,
    changed_study,
    published,
    seconds_per_call,
)
from deepdecs import Pipeline
from deepdecs.io.networks.reader import read_network
from deepdecs.pipeline.quantifying import PERCEIVER
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import unpack_perceiver, unzip_parts
from deepdecs_ros.installation import require
from deepdecs_ros.perception.lipschitz import format_1_margin_bounds, value_bounds
from deepdecs_ros.perception.local_bounds import LinearBounds
from deepdecs_ros.perception.verifiers import GloRo, LocalRobustness, make_verifier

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


def trained_network(folder: Path) -> Iterator[Figure]:
    """The one that the robot study trains on its own simulated encounters."""
    observations, labels = _test_set()
    Pipeline(ROBOT / "study.yaml", folder).quantify()
    perceiver = unpack_perceiver(unzip_parts(folder / PERCEIVER))
    inputs, logits = perceiver.infer(observations)
    accuracy = np.mean([(perceiver.classify(logits)[labels == k] == k).mean() for k in (0, 1)])
    gloro = perceiver.verifiers["gloro"]
    measured = f"{accuracy:.1%}; GloRo certifies {gloro.grade(inputs, logits).mean():.1%} at ε = {gloro.thresholds[0]}"
    yield Figure("the robot study's network: balanced accuracy", measured, "93 %", bool(accuracy >= 0.93))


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


def _ordinary_networks(layers: Any) -> dict[str, list[Any]]:
    """For 28×28 grey pictures, less the output layer. `layers` is Keras's module."""

    def pooled(filters: int) -> list[Any]:
        return [layers.Conv2D(filters, 3, activation="relu"), layers.MaxPool2D()]

    def strided(filters: int) -> list[Any]:
        return [layers.Conv2D(filters, 3, 2, "same"), layers.BatchNormalization(momentum=0.8), layers.ReLU()]

    return {
        "two convolutions with max pools": [*pooled(16), *pooled(32), layers.Flatten(), layers.Dense(64, "relu")],
        "two strided convolutions with batch normalisation": [*strided(8), *strided(16), layers.Flatten()],
        "three of those, and a mean": [*strided(8), *strided(16), *strided(32), layers.GlobalAveragePooling2D()],
    }


def ordinary_cnns(folder: Path) -> Iterator[Figure]:
    """Trained with plain cross-entropy on the UCI digits, enlarged, and tried on digits that they have not seen."""
    keras = require("keras")
    keras.utils.set_random_seed(0)
    digits = load_digits()
    pictures = zoom(digits.images[..., None] / 16, (1, 3.5, 3.5, 1), order=1)
    for name, layers in _ordinary_networks(keras.layers).items():
        model = keras.Sequential([keras.Input(pictures.shape[1:]), *layers, keras.layers.Dense(10, "softmax")])
        model.compile(keras.optimizers.Adam(0.003), "sparse_categorical_crossentropy")
        model.fit(pictures[:1400], digits.target[:1400], epochs=10, verbose=0)
        model.save(folder / "network.keras")
        network, inputs = read_network(folder / "network.keras").layers_for(name), pictures[1400:1500]
        logits = network(inputs)
        learnt = {"stretches": value_bounds(network, len(network.layers))}  # as in a study
        verifiers = {
            "a plain product of norms": GloRo(network, [0.05], learnt={"bounds": format_1_margin_bounds(network)}),
            "`gloro`": GloRo(network, [0.05]),
            "`local`, quick": LocalRobustness(network, [0.05], quick=True),
        }
        if LinearBounds.takes(network):
            verifiers["`local`"] = LocalRobustness(network, [0.05], learnt=learnt)
        for words, verifier in verifiers.items():
            began = time.process_time()
            share = verifier.grade(inputs, logits).mean()
            cost = f", {(time.process_time() - began) / len(inputs) * 1e3:.0f} ms each" if verifier.needs_input else ""
            yield Figure(f"{name}: certified at ε = 0.05 by {words}", f"{share:.0%}{cost}")


BENCHMARKS = (local_certificate, ordinary_cnns, trained_network, tuning)
