"""The closed loop, in which any study's model is the plant."""

import json
import shutil

import numpy as np
import pytest
import yaml

from deepdecs import InputError, Pipeline, simulate_bundle, validate_bundle
from deepdecs_ros.control.policy import Policy
from support.command import deepdecs
from support.sequences import RUNTIME, case_copy, save_sequences, sequence_study
from support.studies import changed_study


def misses(seed, objects, rate):
    """An object is missed at all three looks, or at none."""
    return np.tile(np.random.default_rng(seed).random((objects, 1)) < rate, 3)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    Pipeline(sequence_study(folder, misses(0, 2000, 0.1), looks=3), folder / "out").select()
    return folder / "out" / "controller.bundle"


@pytest.mark.parametrize(("independent", "code", "conclusion"), [(False, 0, "agrees"), (True, 1, "disagrees")])
def test_a_run_rejects_independent_looks_where_errors_repeat(shared, tmp_path, independent, code, conclusion):
    data = {"test": "test.csv", "independent_looks": independent}
    study = case_copy(shared, tmp_path, "repeated_looks", data=data, runtime=RUNTIME)
    assert deepdecs("run", study, "--out", tmp_path / "out").code == code
    stored = json.loads((tmp_path / "out" / "validation.json").read_text())
    assert (stored["conclusion"], stored["agrees"]) == (conclusion, not independent)
    assert stored["comparisons"][0]["observed"] == pytest.approx(0.0653, rel=0.03)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "The closed loop" in page
    assert ("Do not rely on this controller" in page) == independent


@pytest.mark.parametrize(
    ("objects", "rate", "conclusion"), [(2000, 0.1, "agrees"), (2000, 0.2, "disagrees"), (8, 0.1, "cannot tell")]
)
def test_an_old_prediction_is_tried_at_a_new_site(bundle, tmp_path, objects, rate, conclusion):
    missed = misses(1, objects, rate)
    result = validate_bundle(bundle, test=save_sequences(tmp_path / "site.npz", missed))
    assert (result.conclusion, result.agrees) == (conclusion, conclusion == "agrees")
    hit = result.comparisons[0]
    assert hit.observed == pytest.approx(0.3 * missed.mean(), abs=0.002)
    if objects > 100:
        binomial = 1.96 * 0.3 * np.sqrt(rate * (1 - rate) / objects)
        assert hit.observed_interval[1] - hit.observed == pytest.approx(binomial, rel=0.4)


def test_a_set_without_sequences_cannot_confirm_a_prediction_for_sequences(bundle, tmp_path):
    with np.load(save_sequences(tmp_path / "site.npz", misses(1, 500, 0.1))) as arrays:
        np.savez(tmp_path / "loose.npz", inputs=arrays["inputs"], labels=arrays["labels"])
    result = deepdecs("validate", bundle, "--test", tmp_path / "loose.npz", "--episodes", 5000)
    assert "CANNOT TELL" in result.out
    assert "names no groups" in result.out


def test_a_bundle_with_a_network_needs_inputs(bundle):
    with pytest.raises(InputError, match="give --test"):
        validate_bundle(bundle)


def test_rewards_over_a_horizon_with_a_controller_that_remembers(tmp_path):
    study = changed_study(tmp_path, "driver", search={"budget": 2}, verifiers=[], matrices=str(tmp_path / "one.txt"))
    (tmp_path / "one.txt").write_text("900 80 20\n100 800 100\n30 120 850\n")
    result = Pipeline(study, tmp_path / "out").validate(legs=1000)
    assert result.agrees
    assert [one.observed for one in result.comparisons] == pytest.approx(
        [one.predicted for one in result.comparisons], rel=0.15
    )


@pytest.fixture(scope="module")
def zoned(tmp_path_factory):
    """The cart with one choice for each (z, k), and z binned from the distance that it has driven."""
    folder = tmp_path_factory.mktemp("zoned")
    study = sequence_study(folder, misses(0, 300, 0.2), looks=3)
    model, content = folder / "model.pm", yaml.safe_load(study.read_text())
    lines = [line for line in model.read_text().splitlines() if "if_blocked" not in line]
    model.write_text("\n".join(lines).replace("t=3 & k=1", "t=3 & z<looks").replace("if_clear", "x"))
    content["model"]["choices"] = {"x": ["z", "k"]}
    content["runtime"]["state"] = {"z": {"from": "driven", "edges": [1.0, 2.0], "values": [0, 1, 2]}}
    study.write_text(yaml.safe_dump(content))
    return Pipeline(study, folder / "out").select(), folder


def test_the_shorthand_gives_a_choice_for_each_state_and_class(zoned):
    bundle, _ = zoned
    assert sorted(bundle.provenance["parameters"]) == [f"x_z{z}_k{k}" for z in range(3) for k in (1, 2)]
    assert bundle.predictions["hit"].value == pytest.approx(0.3 * misses(0, 300, 0.2).mean())
    assert [line.split() for line in bundle.policy.grid()[:2]] == [
        ["z", "0", "1", "2"],
        ["clear", "predicted", *["go"] * 3],
    ]


def test_a_continuous_state_is_binned(zoned):
    policy = Policy.unpack(json.loads(json.dumps(zoned[0].policy.pack())))
    assert [policy.observe({"driven": metres}) for metres in (-3, 0.99, 1, 1.5, 2, 50)] == [
        (z,) for z in (0, 0, 1, 1, 2, 2)
    ]
    for readings in ({"driven": np.nan}, {"driven": np.inf}, {"z": 1}):
        with pytest.raises(ValueError, match="finite number for driven"):
            policy.observe(readings)


def test_the_nodes_close_the_loop_with_inputs_and_state(zoned):
    pytest.importorskip("rclpy")
    _, folder = zoned
    result = simulate_bundle(folder / "out" / "controller.bundle", test=folder / "test.npz", legs=300)
    assert (result.conclusion, result.episodes, result.wrong_decisions) == ("agrees", 300, 0)


def test_sequences_much_shorter_than_the_models_encounters_settle_nothing(tmp_path):
    result = Pipeline(sequence_study(tmp_path, misses(0, 500, 0.1), looks=8), tmp_path / "out").validate(legs=5000)
    assert (result.conclusion, result.agrees) == ("cannot tell", False)
    assert "much shorter" in result.describe()


@pytest.mark.parametrize(
    ("section", "entry", "message"),
    [
        ("model", {"choices": {"y": ["z"]}}, "no such undefined constant"),
        ("model", {"choices": {"x": ["zz"]}}, "no variable 'zz'"),
        ("runtime", {"state": {"z": {"edges": [2, 1]}}}, "rising order"),
        ("runtime", {"state": {"z": {"edges": [1]}}}, "give 4 edges for 0..4"),
        ("runtime", {"state": {"ready": {"edges": [1]}}}, "reads no variable 'ready'"),
    ],
)
def test_faulty_choices_and_bins_are_refused(zoned, tmp_path, section, entry, message):
    folder = shutil.copytree(zoned[1], tmp_path / "copy")
    content = yaml.safe_load((folder / "study.yaml").read_text())
    content[section] |= entry
    (folder / "study.yaml").write_text(yaml.safe_dump(content))
    result = deepdecs("select", folder / "study.yaml", "--out", folder / "out")
    assert (result.code, message in result.err) == (2, True), result.err
