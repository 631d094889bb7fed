"""A small robot study through every stage, and what format 1 stored of it."""

import json
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect

from deepdecs import Front, Pipeline
from deepdecs.paper.validation import Validation
from deepdecs.quantify.evidence import Evidence
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.testing import assert_agrees
from support import ROBOT_BUNDLE, STORED
from support.browser import assert_opens_plainly, figures_shown, opened
from support.command import deepdecs
from support.reading import holds_all_of

STUDY = STORED / "study.yaml"


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("robot") / "out"
    return out, deepdecs("run", STUDY, "--out", out)


@pytest.fixture
def out(first_run, tmp_path):
    return shutil.copytree(first_run[0], tmp_path / "out")


def test_every_stage_runs_and_the_simulation_agrees(first_run):
    out, result = first_run
    assert result.code == 0
    assert result.out.startswith("With this controller “no collision” is") and "\nVerdict: AGREES. " in result.out
    assert len(result.out.splitlines()) <= 25 and "hypervolume" not in result.out
    assert "hypervolume" in deepdecs("run", STUDY, "--out", out, "--verbose").out
    bundle = Bundle.load(out / "controller.bundle")
    assert 0.97 <= bundle.predictions["no_collision"].low < bundle.predictions["no_collision"].value
    assert bundle.class_mix.probabilities[1] == pytest.approx(0.115, abs=0.015)
    volumes = {
        name: one["hypervolume"] for name, one in json.loads((out / "setups.json").read_text())["setups"].items()
    }
    assert volumes["none"] < volumes["gloro"] <= volumes["confidence+gloro"] < volumes["perfect"]


def test_bulk_validation_and_the_ros_run_agree(first_run):
    out, _ = first_run
    point = Bundle.load(out / "controller.bundle").provenance["point"]
    bulk = Validation.unpack(json.loads((out / "validation.json").read_text())).verdicts[point - 1]
    through_ros = assert_agrees(out / "controller.bundle", out / "verdict.json", min_legs=600)
    for one, other in zip(bulk.comparisons, through_ros.comparisons, strict=True):
        assert one.predicted == other.predicted
        assert other.observed_interval[0] < one.observed < other.observed_interval[1]


def test_a_seed_repeats_the_run_through_the_nodes():
    first, second = (deepdecs("simulate", ROBOT_BUNDLE, "--legs", 60, "--seed", 4) for _ in range(2))
    assert first.out == second.out
    assert first.out.startswith("60 legs")


def test_the_report_in_a_browser(out):
    path = Pipeline(STUDY, out).report()
    front = Front.unpack(json.loads((out / "front.json").read_text()))
    with opened(path) as page:
        for words in (
            "at 95 % confidence",
            "“no collision” is at least 97",
            "agreed with the prediction",
            "It assumes",
        ):
            expect(page.locator("#summary")).to_contain_text(words)
        assert_opens_plainly(page)
        expect(page.locator("#figures th").nth(2)).to_have_text("Always “go”")
        picked, never_waiting, *_ = figures_shown(page)["no collision (higher is better)"]
        assert float(never_waiting.split()[0]) < 95 < float(picked.split()[0])
        expect(page.locator("#controller tr", has_text="collision predicted, confident, robust")).to_contain_text(
            "wait"
        )
        assert page.locator("figure svg").count() == 4
        page.locator("#front-3-1 use").last.hover(force=True)
        command = page.locator("#point-command").inner_text()
    point = int(command.split()[-1])
    assert point > 0.8 * len(front)
    assert deepdecs(*command.split()[1:]).code == 0
    assert Bundle.load(out / "controller.bundle").provenance["parameters"] == front.controllers[point - 1]
    assert "ROS nodes was not run" in Pipeline(STUDY, out).report().read_text()
    assert {"fronts.svg", "validation.svg", "journey.gif"} < {path.name for path in (out / "figures").iterdir()}


def test_results_of_format_1_open_whole():
    def stored(name):
        return json.loads((STORED / "out" / f"{name}.json").read_text())

    for kind, name in ((Front, "front"), (Verdict, "verdict"), (Validation, "validation")):
        assert holds_all_of(json.loads(json.dumps(kind.unpack(stored(name)).pack())), stored(name))
    bundle = Bundle.load(ROBOT_BUNDLE)
    assert Evidence.unpack(stored("evidence")).counts.tolist() == bundle.counts.tolist()
    assert assert_agrees(ROBOT_BUNDLE, STORED / "out" / "verdict.json", min_legs=600).bundle == bundle.id
    seen = bundle.perceiver().perceive(np.array([[0, 0.2, 0.1, -0.5, 0], [0.9, 0.9, 0.1, 0, 0]]))
    assert [column.tolist() for column in seen] == [[1, 0], [3, 3]]
