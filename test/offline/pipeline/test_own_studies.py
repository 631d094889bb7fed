"""Studies as users bring them: from logits, from matrices, from pictures, and with their own model."""

import csv
import json
import re

import numpy as np
import pytest
from PIL import Image

from deepdecs import Pipeline
from deepdecs.io.tables import csv_text
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.control.records import Report
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.composition import Composition
from deepdecs_ros.nodes.controller import ControllerNode
from support.browser import assert_opens_plainly, opened
from support.command import deepdecs
from support.studies import changed_study


def logits_file(path, seed, classes=("good", "faulty"), count=1500):
    random = np.random.default_rng(seed)
    faulty = random.random(count) < 0.15
    scores = np.column_stack([np.zeros(count), random.normal(size=count) * 2 + np.where(faulty, 3, -3)])
    rows = ([*row, classes[label]] for row, label in zip(scores.tolist(), faulty.tolist(), strict=True))
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerows([["a", "b", "label"], *rows])


def logits_study(folder, classes=("good", "faulty"), **sections):
    for seed, role in enumerate(("test", "calibration")):
        logits_file(folder / f"{role}.csv", seed, classes)
    own = {
        "classes": list(classes),
        "data": {"test": "test.csv", "calibration": "calibration.csv"},
        "network": {"logits": True},
        "verifiers": [{"name": "confidence", "thresholds": 0.9}],
        "search": {"grid": 0.5},
    }
    return changed_study(folder, "sorter", **own | sections)


def stages_run(study, out):
    result = deepdecs("run", study, "--out", out)
    assert result.code == 0, result.err
    return re.findall(r"^(\w+): running", result.err, re.MULTILINE)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_second_run_redoes_only_what_changed(tmp_path):
    study, out = logits_study(tmp_path), tmp_path / "out"
    everything = ["quantify", "synthesise", "select", "validate", "report"]
    assert stages_run(study, out) == everything
    assert stages_run(study, out) == []
    logits_study(tmp_path, pick={"best": "escapes"})
    assert stages_run(study, out) == everything[2:]
    (tmp_path / "model.pm").write_text((tmp_path / "model.pm").read_text().replace("= 30", "= 40"))
    assert stages_run(study, out) == everything[1:]
    (out / "report.html").write_text("spoilt")
    assert stages_run(study, out) == everything[4:]
    logits_file(tmp_path / "test.csv", 7)
    assert stages_run(study, out) == everything


def test_a_failed_run_leaves_the_earlier_results_whole(tmp_path):
    study, out = logits_study(tmp_path), tmp_path / "out"
    stages_run(study, out)
    before, rows = contents(out), (tmp_path / "test.csv").read_text()
    damaged = {
        "line 1502, column 'b': 'nan'": rows + "0,nan,good\n",
        "class 'faulty' is missing": rows.replace("faulty", "good"),
        "takes 2 values, and got 3": rows.replace("0.0,", "0.0,7,").replace("a,", "a,c,", 1),
        "also appear in the calibration set": rows + (tmp_path / "calibration.csv").read_text().splitlines()[5],
    }
    for message, text in damaged.items():
        (tmp_path / "test.csv").write_text(text)
        result = deepdecs("run", study, "--out", out)
        assert result.code == 2
        assert re.search(f"error: .*test.csv: .*{re.escape(message)}", result.err)
    assert contents(out) == before


def test_an_output_never_lands_on_an_input(write, tmp_path):
    matrices = write("matrices.txt", "# mine\n90 5\n2 9\n")
    study = changed_study(tmp_path, "sorter", data=None, network=None, verifiers=None, matrices="matrices.txt")
    result = deepdecs("run", study, "--out", tmp_path)
    assert (result.code, "would change the input" in result.err) == (2, True)
    assert matrices.read_text().startswith("# mine")


def test_a_rule_that_no_controller_meets_ends_with_1(tmp_path):
    result = deepdecs("run", logits_study(tmp_path, pick={"at_most": {"time": 1}}), "--out", tmp_path / "out")
    assert (result.code, "the front reaches" in result.err) == (1, True)


def test_tuning_never_looks_at_the_test_set(tmp_path):
    study = logits_study(tmp_path, verifiers=[{"name": "margin", "tune": True}], search={"grid": 1})

    def thresholds():
        Pipeline(study, tmp_path / "out").quantify()
        return json.loads((tmp_path / "out" / "evidence.json").read_text())["settings"][0]["thresholds"]

    first = thresholds()
    logits_file(tmp_path / "test.csv", 7)
    assert thresholds() == first
    logits_file(tmp_path / "calibration.csv", 8)
    assert thresholds() != first


def test_users_text_stays_text(tmp_path):
    name, objective = "</title><script>document.body.remove()</script>", "<i>$x^$</i>"
    objectives = {objective: {"minimise": 'P=? [F "escaped"]'}, "@time": {"minimise": 'R=? [F "done"]'}}
    study = logits_study(tmp_path, ("<b>", "=1+1"), name=name, requirements={"objectives": objectives}, pick=None)
    stages_run(study, tmp_path / "out")
    for path in (tmp_path / "out").rglob("*.csv"):
        assert not [cell for row in csv.reader(path.open()) for cell in row if cell.startswith(("=", "@"))]
    assert "'=1+1" in (tmp_path / "out" / "numbers" / "matrices.csv").read_text()
    assert csv_text(["-x"], [[-1.5]]) == "'-x\n-1.5\n"
    with opened(tmp_path / "out" / "report.html") as page:
        assert page.locator("h1").inner_text() == name
        assert_opens_plainly(page)
        assert objective in page.locator("#verdict").inner_text()
        assert "<b> predicted" in page.locator("#controller").text_content()
        assert page.locator("#controller b").count() == 0
        assert objective in page.locator("#fronts").text_content()


def test_pictures_from_training_to_the_nodes(tmp_path):
    random = np.random.default_rng(0)
    for role, count in (("train", 300), ("calibration", 60), ("test", 120)):
        for number in range(count):
            pixels, faulty = random.integers(0, 120, (12, 12, 3), dtype=np.uint8), number % 2
            pixels[random.integers(2, 10), :, 0] = 255 * faulty  # a red scratch
            (folder := tmp_path / role / ("good", "faulty")[faulty]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(folder / f"{number}.png")
    layers = [{"conv": 4}, {"max_pool": 2}, {"dense": 8}]
    study = changed_study(
        tmp_path,
        "sorter",
        data={role: role for role in ("train", "calibration", "test")},
        network={"scale": "1/255", "train": {"layers": layers, "epochs": 25, "batch_size": 32, "epsilon": 0.05}},
        verifiers=[{"name": "gloro", "thresholds": 0.05}],
        search={"grid": 1},
    )
    counts = Pipeline(study, tmp_path / "out").quantify()
    assert np.trace(counts[1]) > 0.9 * counts.sum()
    lines = deepdecs("replay", study, "--out", tmp_path / "out", "--count", 120).out.splitlines()
    for true, seen, outcome in np.ndindex(2, 2, 2):
        names, verdict = ("good", "faulty"), ("not robust", "robust")[outcome]
        words = f"truly {names[true]}; {names[seen]} predicted, {verdict}:"
        assert sum(line.startswith(words) for line in lines) == counts[outcome, true, seen]


def first_decision(bundle_path, predicted, grades, state=None):
    """What the controller node does when the user's own perception reports this."""
    bundle, heard = Bundle.load(bundle_path), []
    with Composition() as composition:
        composition.add(ControllerNode, bundle=str(bundle_path))
        node, kind = composition.add_plain("own_perception"), messages.DiagnosticArray
        node.create_subscription(kind, "decision", lambda message: heard.append(messages.decision_from(message)), 10)
        predictions, verdicts = (node.create_publisher(kind, topic, 10) for topic in ("prediction", "verdict"))
        states = node.create_publisher(messages.JointState, "state", 10)

        def report():
            stamp = node.get_clock().now().nanoseconds
            names, values = list(state or {}), [float(value) for value in (state or {}).values()]
            states.publish(messages.JointState(header=messages.header(stamp), name=names, position=values))
            predictions.publish(messages.report_message(Report("perception", bundle.id, stamp, predicted=predicted)))
            for name, grade in grades.items():
                verdicts.publish(
                    messages.report_message(Report(name, bundle.id, stamp, predicted=predicted, grade=grade))
                )

        node.create_timer(0.05, report)
        while not (heard and heard[-1].basis) and len(heard) < 400:
            composition.executor.spin_once(timeout_sec=0.1)
    return heard[-1]


def test_the_driver_bundle_drives_the_controller_node(tmp_path):
    model = {"file": "model.pm", "ranges": {"x1": [0, 1], "x2": [3, 5]}}
    bundle = Pipeline(changed_study(tmp_path, "driver", model=model), tmp_path / "out").select()
    assert bundle.predictions["nuisance"].value <= 6000
    assert bundle.policy.table[Situation((), (), 0, (0, 1))] == {"all alerts": 1}, "GloRo alone never occurs"
    decision = first_decision(tmp_path / "out" / "controller.bundle", 1, {"confidence": 1, "gloro": 0})
    assert decision.control == {"c": bundle.provenance["parameters"]["x2Verif1"]}


TANK = """dtmc
const int low1; const int low2; const int high1; const int high2;
module Tank level : [0..1]; [flow] phase=1 -> 0.5:(level'=pump=2 ? 0 : 1) + 0.5:true; endmodule
module Gauge leak : [1..2]; [sense] phase=2 -> 0.7:(leak'=1) + 0.3:(leak'=2); endmodule
module Brain
  pump : [0..2];
  [act] phase=3 & pump=2 -> (pump'=0);
  [act] phase=3 & pump<2 & level=0 -> (pump'= leak=1 ? low1 : low2);
  [act] phase=3 & pump<2 & level=1 -> (pump'= leak=1 ? high1 : high2);
endmodule
module Clock phase : [1..3]; [flow] true -> (phase'=2); [sense] true -> (phase'=3); [act] true -> (phase'=1); endmodule
rewards "spill" level=1 & leak=2 : 1; endrewards
"""


@pytest.mark.parametrize("level", [0, 1])
def test_a_controller_that_reads_the_state_and_its_last_choice(write, tmp_path, level):
    write("tank.pm", TANK)
    write("counts.txt", "9 1\n2 8\n")
    roles = {"monitor": "Gauge", "controller": "Brain", "turn_variable": "phase"}
    study = changed_study(
        tmp_path,
        "sorter",
        **dict.fromkeys(("data", "network", "verifiers", "search", "pick")),
        matrices="counts.txt",
        model={"file": "tank.pm", "roles": roles, "ranges": {"low2": [0, 1]}},
        requirements={"objectives": {"spill": {"minimise": "R=? [C<=60]"}}},
        runtime={"actions": {"drain": {"set": {"pump": 2}}}, "safe_action": "drain", "hold": 1},
    )
    bundle = Pipeline(study, tmp_path / "out").select()
    assert (bundle.policy.state_names, bundle.policy.initial_memory) == (["level"], {"pump": 0})
    assert bundle.policy.table[Situation((level,), (2,), 1, ())] == {"pump=0": 1}
    decision = first_decision(tmp_path / "out" / "controller.bundle", 1, {}, {"level": level})
    assert decision.control == {"pump": bundle.provenance["parameters"][("low2", "high2")[level]]}
    assert decision.basis.state == {"level": level}
