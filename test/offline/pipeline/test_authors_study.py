"""The main job on inputs that others made."""

import json

import numpy as np

from deepdecs import Pipeline
from deepdecs.io.matrices import matrices_text, read_matrices
from support.command import deepdecs
from support.studies import authors_study


def test_their_network_gives_their_matrices_and_agrees_with_our_model(shared, tmp_path):
    study, out = authors_study(tmp_path, shared), tmp_path / "out"
    counts = Pipeline(study, out).quantify()
    collision_first = counts[:, ::-1, ::-1]
    assert collision_first.sum(axis=0).tolist() == [[5088, 533], [9713, 33666]]
    assert collision_first[[2, 3]].sum(axis=0).tolist() == [[3664, 242], [2992, 27182]]
    assert collision_first[[1, 3]].sum(axis=0).tolist() == [[2302, 180], [1266, 25095]]
    assert counts.tolist() == read_matrices(shared / "data" / "robot" / "conf_v1_v2.txt", 2).tolist()

    result = deepdecs("simulate", study, "--out", out, "--legs", 1000)
    assert (result.code, "AGREES" in result.out) == (0, True)
    shown = [result.out, deepdecs("select", study, "--out", out).out, Pipeline(study, out).report().read_text()]
    assert all("unproven Lipschitz bound 32.994" in text for text in [*shown, (out / "augmented.pm").read_text()])


def test_their_uncorrected_model_disagrees(shared, tmp_path):
    model = str(shared / "data" / "robot" / "model_perfect_perception.pm")
    study = authors_study(tmp_path, shared, model=model, pick={"best": "time", "at_least": {"no_collision": 0.89}})
    result = deepdecs("simulate", study, "--out", tmp_path / "out", "--legs", 400)
    assert (result.code, "DISAGREES" in result.out) == (1, True)


def test_falsified_matrices_disagree(shared, write, tmp_path):
    counts = read_matrices(shared / "data" / "robot" / "conf_v1_v2.txt", 2)
    flattering = np.eye(2, dtype=int) * counts.sum(axis=2, keepdims=True)
    study = authors_study(tmp_path, shared, data=None, matrices=str(write("false.txt", matrices_text(flattering))))
    result = deepdecs("simulate", study, "--out", tmp_path / "out", "--legs", 400)
    assert (result.code, "DISAGREES" in result.out) == (1, True)


def hypervolumes(folder, shared, **sections):
    model = {"file": "model.pm", "constants": {"p_course": 0.25, "t_free": 9.95, "t_collision": 12.52}}
    study = authors_study(folder, shared, model=model, search={"grid": 0.1, "reference": [0.75, 15]}, **sections)
    Pipeline(study, folder / "out").synthesise()
    setups = json.loads((folder / "out" / "setups.json").read_text())["setups"]
    return {name: setup["hypervolume"] for name, setup in setups.items()}


def test_a_tuned_verifier_beats_their_two_on_held_out_data(shared, tmp_path):
    theirs = hypervolumes(tmp_path / "theirs", shared)
    assert theirs["none"] < theirs["gloro"] < theirs["gloro+confidence"] < 0.927 < theirs["perfect"] < 1.061
    data = {
        role: str(shared / "data" / "robot" / f"{name}.csv")
        for role, name in (("test", "test_set"), ("calibration",) * 2)
    }
    tuned = hypervolumes(
        tmp_path / "tuned", shared, data=data, verifiers=[{"name": "margin", "tune": True, "grades": 3}]
    )
    assert tuned["margin"] > theirs["gloro+confidence"]
