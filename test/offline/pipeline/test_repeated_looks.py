"""Repeated looks at one object, and the rows of a table that the model never visits."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

from deepdecs import Pipeline, migrate
from deepdecs_ros.bundle.contents import Bundle
from support import ROBOT_BUNDLE
from support.command import deepdecs
from support.sequences import RUNTIME, case_copy, sequence_study


def test_errors_that_repeat_are_predicted_to_repeat(shared, tmp_path):
    expected = json.loads((shared / "cases/studies/repeated_looks/expected.json").read_text())
    front = Pipeline(case_copy(shared, tmp_path, "repeated_looks"), tmp_path / "out").synthesise()
    assert front.values[0, 0] == pytest.approx(expected["value"], rel=1e-3)


def test_independent_looks_can_be_forced(shared, tmp_path):
    study = case_copy(shared, tmp_path, "repeated_looks", data={"test": "test.csv", "independent_looks": True})
    assert Pipeline(study, tmp_path / "out").synthesise().values[0, 0] == pytest.approx(0.3 * (170 / 781) ** 3)


def hard_objects(random, objects, frames):
    """A tenth are missed at 80 % of their looks, and the rest at 2 %. A first-order chain understates this."""
    return random.random((objects, frames)) < np.where(random.random((objects, 1)) < 0.1, 0.8, 0.02)


def approaching(random, objects, frames):
    """An object is missed until it is near enough, so its first look is unlike its last."""
    return random.random((objects, 1)) < np.geomspace(0.5, 0.05, frames)


def independent(random, objects, frames):
    return random.random((objects, frames)) < 0.4


@pytest.mark.parametrize(
    ("misses", "objects", "frames", "all_missed"),
    [
        (hard_objects, 10_000, 5, 0.1 * 0.8**5),
        (hard_objects, 2_500, 40, 0.1 * 0.8**5),
        (approaching, 10_000, 5, 0.05),
        (independent, 4, 5_000, 0.4**5),
    ],
)
def test_five_looks_are_predicted_whatever_the_dependence(tmp_path, misses, objects, frames, all_missed):
    missed = misses(np.random.default_rng(1), objects, frames)
    hit = Pipeline(sequence_study(tmp_path, missed, looks=5), tmp_path / "out").select().predictions["hit"]
    counted = np.lib.stride_tricks.sliding_window_view(missed, 5, axis=1).all(axis=2).mean()
    assert hit.value == pytest.approx(0.3 * counted, rel=0.1)
    assert hit.value == pytest.approx(0.3 * all_missed, abs=4 * hit.standard_error)


def test_the_interval_is_that_of_the_objects(shared, tmp_path):
    study = case_copy(shared, tmp_path, "repeated_looks", runtime=RUNTIME)
    hit = Pipeline(study, tmp_path / "out").select().predictions["hit"]
    assert hit.standard_error == pytest.approx(0.3 * np.sqrt(170 * 611 / 781**3), rel=0.2)


def test_a_row_that_only_a_fault_leads_to_holds_the_safe_action(shared, tmp_path):
    shutil.copytree(shared / "cases/studies/unvisited_rows", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    result = deepdecs("select", tmp_path / "study.yaml", "--out", tmp_path / "out")
    policy = Bundle.load(tmp_path / "out/controller.bundle").policy
    rows = {(one.state, one.predicted): choices for one, choices in policy.table.items()}
    assert expected["must_not_be"] not in rows[tuple(expected["row"][0]), expected["row"][1]]
    assert rows == {((0,), 0): {"go": 1}, ((0,), 1): {"detour": 1}, ((1,), 0): {"wait": 1}, ((1,), 1): {"wait": 1}}
    assert {one.state for one in policy.unvisited} == {(1,)}
    assert "unvisited" in result.out


def test_a_stored_bundle_gets_the_safe_action_in_its_unvisited_rows(shared, tmp_path):
    bundle = Pipeline(case_copy(shared, tmp_path, "unvisited_rows"), tmp_path / "out").select()
    assert bundle.provenance["parameters"]["x_again_blocked"] == 2  # so the intervals are those of the table
    table = bundle.policy.table | {one: {"go": 1.0} for one in bundle.policy.unvisited}
    origin = {**bundle.provenance, "parameters": bundle.provenance["parameters"] | {"x_again_blocked": 0}}
    arbitrary = dataclasses.replace(bundle.policy, table=table, unvisited=frozenset())
    dataclasses.replace(bundle, policy=arbitrary, provenance=origin, format=3).save(tmp_path / "old.bundle")
    (written,) = migrate(tmp_path / "old.bundle", tmp_path / "new")
    assert Bundle.load(written).policy == bundle.policy


def test_a_stored_bundle_that_visits_every_row_keeps_its_table(tmp_path):
    (written,) = migrate(ROBOT_BUNDLE, tmp_path)
    assert Bundle.load(written).policy.table == Bundle.load(ROBOT_BUNDLE).policy.table


@pytest.mark.parametrize("choice", ["0", "x_first_clear"])
def test_a_row_that_the_model_fixes_or_ties_to_a_visited_one_is_kept(shared, tmp_path, choice):
    study = case_copy(shared, tmp_path, "unvisited_rows")
    model = tmp_path / "model.pm"
    model.write_text(model.read_text().replace("const int x_again_clear;", "").replace("x_again_clear", choice))
    policy = Pipeline(study, tmp_path / "out").select().policy
    assert [(one.state, one.predicted) for one in policy.unvisited] == [((1,), 1)]
    assert [row for one, row in policy.table.items() if (one.state, one.predicted) == ((1,), 0)] == [{"go": 1}]
