"""A small study of a robot that brakes through every stage, and what format 3 stored of it."""

import dataclasses
import json

import numpy as np
import pytest

from deepdecs import Front, SiteResults, check, validate_bundle
from deepdecs.api.studies import load_study
from deepdecs.mobile.crowd import Crowd
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.rollouts import drive
from deepdecs.quantify.evidence import Evidence
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.sim.verdict import Verdict
from deepdecs_ros.workers import Cores
from support import ROBOT_BUNDLE, ROOT
from support.command import deepdecs
from support.crowds import wanderers
from support.one_leg import one_leg
from support.reading import keys_read, read_though_ignored

STORED = ROOT / "test" / "format3"
QUANTITIES = ("at_fault", "hard", "any_contact", "extra_time", "stops")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("braking") / "out"
    with keys_read() as read:
        result = deepdecs("run", STORED / "study.yaml", "--out", folder, "--workers", 1)
    assert result.code == 0, result.out + result.err
    assert {"dataset (crowd)", "train", "quantify", "synthesise", "select"} <= set(read)
    assert not read_though_ignored(read, counting_searches=True)
    return folder


def stored(out, name):
    return json.loads((out / f"{name}.json").read_text())


def part_of_the_crowd(name):
    study = load_study(STORED / "study.yaml")
    return Crowd(study.crowd, study.world, study.seed).site(name)


@pytest.mark.slow
def test_the_controller_runs_into_far_fewer_people_than_never_waiting_and_as_predicted(out):
    results = SiteResults.unpack(stored(out, "validation"))
    picked, never = results.picked.rates, results.never_waiting.rates
    assert picked["at_fault"] < 0.3 * never["at_fault"]
    assert picked["any_contact"] < never["any_contact"]
    predictions = Bundle.load(out / "controller.bundle").predictions
    for quantity in ("any_contact", "extra_time", "stops"):
        assert 0.5 < predictions[quantity].value / picked[quantity] < 2


@pytest.mark.slow
def test_the_chain_is_within_a_few_per_cent_of_the_runs_that_it_was_counted_on(out):
    bundle, site = Bundle.load(out / "controller.bundle"), part_of_the_crowd("test")
    sums = drive(site, site.legs(1500), bundle_policy(bundle)).block_sums()
    for quantity in QUANTITIES:
        prediction, rate = bundle.predictions[quantity], sums.rate(quantity).value
        assert prediction.value == pytest.approx(rate, rel=0.05)
        assert prediction.low <= min(prediction.value, rate) and max(prediction.value, rate) < prediction.high


@pytest.mark.slow
def test_the_table_covers_every_outcome_with_all_three_actions(out):
    policy = Bundle.load(out / "controller.bundle").policy
    assert len(policy.table) == 3 * np.prod(policy.grades)
    assert {policy.actions[name].share for row in policy.table.values() for name in row} == {1, 0.3, 0}


@pytest.mark.slow
def test_the_trained_robot_brakes_for_someone_who_appears_too_near_to_miss(out):
    bundle = Bundle.load(out / "controller.bundle")
    outcomes = one_leg([(2.55, 0, 3.0)], bundle_policy(bundle), bundle.world).outcomes
    assert outcomes.touched[0]
    assert outcomes.metres[0] < 2.55


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.06, 0.15])
def test_the_trained_robot_creeps_up_to_someone_who_stands_and_not_through_them(out, speed):
    bundle = Bundle.load(out / "controller.bundle")
    world = dataclasses.replace(bundle.world, routes=((0, 0, 2, 0),), route_speeds=(speed,), patience=20)
    outcomes = one_leg([(1.2, 0, -5)], bundle_policy(bundle), world).outcomes
    assert 0.3 < outcomes.metres[0] < 1.2 - world.reach + 0.05


@pytest.mark.slow
def test_workers_do_not_change_a_run(monkeypatch):
    monkeypatch.setattr("deepdecs.mobile.rollouts.batch_size", lambda site: 20)
    site, driver = part_of_the_crowd("validation"), bundle_policy(Bundle.load(STORED / "out" / "controller.bundle"))
    one, two = (drive(site, site.legs(80), driver, cores=Cores(workers)).outcomes for workers in (1, 2))
    assert one.seconds.tolist() == two.seconds.tolist() != one.seconds_alone.tolist()


@pytest.mark.slow
def test_what_format_3_stored_still_opens_and_drives():
    out = STORED / "out"
    bundle = Bundle.load(out / "controller.bundle")
    assert (bundle.format, bundle.id) == (3, Verdict.unpack(stored(out, "verdict")).bundle)
    assert bundle.to_bytes() == (out / "controller.bundle").read_bytes()
    assert bundle.world == load_study(STORED / "study.yaml").world.settings
    assert Evidence.unpack(stored(out, "evidence")).counts.tolist() == bundle.counts.tolist()
    assert bundle.provenance["parameters"] in Front.unpack(stored(out, "front")).controllers
    then, site = SiteResults.unpack(stored(out, "validation")), part_of_the_crowd("validation")
    now = drive(site, site.legs(1000), bundle_policy(bundle)).block_sums()
    assert now.rate("extra_time").value == pytest.approx(then.picked.rates["extra_time"], rel=0.05)


@pytest.mark.slow
def test_storm_gives_the_fronts_value_on_the_augmented_model(out):
    front = Front.unpack(stored(out, "front"))
    middle = len(front) // 2
    queries = ['R{"at_fault"}=? [F "done"]', 'R{"extra_time"}=? [F "done"]']
    values = check(out / "augmented.pm", queries, constants=front.controllers[middle])
    assert values == pytest.approx(front.values[middle], rel=1e-5)


def test_validating_a_bundle_gives_the_exported_results(write):
    tracks = write("people.csv", tracks_csv(wanderers(0, seconds=300.0, people=60)))
    assert type(validate_bundle(STORED / "out" / "controller.bundle", tracks=tracks, legs=20, workers=1)) is SiteResults


def test_a_bundle_of_the_papers_world_takes_no_tracks(write):
    result = deepdecs("validate", ROBOT_BUNDLE, "--tracks", write("t.csv", tracks_csv(wanderers(0))))
    assert (result.code, "is not for a crowd" in result.err) == (2, True)
