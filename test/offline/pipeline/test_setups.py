"""Theorem 4 in a world with memory: a setup's front covers those of its subsets."""

import json

import numpy as np
import pytest
import yaml

from deepdecs.pipeline.setups import Setups
from deepdecs.synthesis.results.pareto import uncovered
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.bundle.contents import Bundle
from support.command import deepdecs
from support.memory import measured_model_of, runs
from support.sequences import save_sequences, sequence_study


@pytest.mark.parametrize("seed", range(4))
def test_a_front_covers_that_of_fewer_verifiers(seed):
    evidence, _, _ = runs(np.random.default_rng(seed), [(leg % 10, 0.3) for leg in range(400)], waits=(0.1, 0.7))
    setups = Setups(measured_model_of(evidence), SearchOptions(recheck_seconds=0), None, compared=True)
    richer, poorer = setups.main_front(), setups.smaller_front(())
    assert set(poorer.controllers[0]) == {"x1", "x2"}
    assert not uncovered(richer.values, poorer.values * (1 + 1e-9)).any()


def test_a_smaller_setup_is_bundled_without_the_verifier_and_with_its_values(tmp_path):
    random = np.random.default_rng(0)
    study = sequence_study(tmp_path, random.random((300, 5)) < random.random((300, 1)) ** 2, looks=3)
    save_sequences(tmp_path / "calibration.npz", random.random((100, 5)) < 0.4)
    data = {"test": "test.npz", "calibration": "calibration.npz", "allow_overlap": True}
    verifiers = {"verifiers": [{"name": "confidence", "thresholds": 0.8}], "data": data}
    study.write_text(yaml.safe_dump(yaml.safe_load(study.read_text()) | verifiers))
    result = deepdecs("select", study, "--setup", "none", "--out", tmp_path / "out")
    assert result.code == 0, result.err
    bundle = Bundle.load(tmp_path / "out" / "controller.bundle")
    assert {(one.predicted, one.grades, *row) for one, row in bundle.policy.table.items()} == {
        (0, (), "go"),
        (1, (), "halt"),
    }
    setups = json.loads((tmp_path / "out" / "setups.json").read_text())["setups"]
    hit = {name: setups[name]["front"]["values"][0][0] for name in ("none", "confidence")}
    assert bundle.predictions["hit"].value == hit["none"] >= hit["confidence"] * (1 - 1e-9)
