"""The fronts of the shipped mobile robot study, made small."""

import json
import shutil

import numpy as np
import pytest
import yaml

from deepdecs import Front, Pipeline, check
from deepdecs.api.studies import load_study
from deepdecs.mobile.crowd import Crowd
from deepdecs.mobile.policies import bundle_policy, by_true_class
from deepdecs.mobile.rollouts import drive
from deepdecs_ros.bundle.contents import Bundle
from support import ROOT
from support.one_leg import one_leg

pytestmark = pytest.mark.slow
SHIPPED = ROOT / "config" / "braking"


def write_study(folder, *constraints):
    study = yaml.safe_load((SHIPPED / "study.yaml").read_text())
    study["crowd"]["made_up"]["duration"] = 2400
    study["network"]["train"] |= {"layers": [{"dense": 24}], "epochs": 8, "batch_size": 512}
    study["verifiers"][0]["grades"] = 4
    study["simulation"]["samples"] = 1500
    study["requirements"]["constraints"] += constraints
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    shutil.copy(SHIPPED / "model.pm", folder)
    return folder / "study.yaml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("front")
    Pipeline(write_study(folder), folder / "out", workers=1).select()
    return folder


def fronts_in(folder):
    setups = json.loads((folder / "out" / "setups.json").read_text())["setups"]
    return {name: Front.unpack(setup["front"]) for name, setup in setups.items() if setup}


def driven(folder, policy):
    study = load_study(folder / "study.yaml")
    site = Crowd(study.crowd, study.world, study.seed).site("validation")
    sums = drive(site, site.legs(800), policy).block_sums()
    return np.array([sums.rate("at_fault").value, sums.extra_time.value])


def test_each_setup_s_front_covers_those_of_its_subsets(folder):
    fronts, both = fronts_in(folder), "confidence+gloro"
    for smaller, larger in (("none", "confidence"), ("none", "gloro"), ("confidence", both), ("gloro", both)):
        for point in fronts[smaller].values if smaller in fronts else ():  # none may meet the constraints
            assert (fronts[larger].values <= point * (1 + 1e-9)).all(axis=1).any(), (smaller, larger, point)
    assert len(fronts[both]) >= 10 and len(fronts[both]) > len(fronts["confidence"])


def test_storm_confirms_a_point_and_that_it_neither_strands_nor_creeps(folder):
    front = fronts_in(folder)["confidence+gloro"]
    queries = [f'R{{"{name}"}}=? [F "done"]' for name in ("at_fault", "extra_time", "stranded", "creeping")]
    values = check(folder / "out" / "augmented.pm", queries, constants=front.controllers[0])
    assert values[:2] == pytest.approx(front.values[0], rel=1e-5) and max(values[2:]) <= 0.25


def test_the_pick_reads_its_speed_passes_people_who_stand_and_loses_to_the_true_class(folder):
    bundle = Bundle.load(folder / "out" / "controller.bundle")
    assert (bundle.policy.state_names, len(bundle.policy.table)) == (["speed"], 2 * 3 * 4 * 2)
    assert bundle.predictions["avoidable"].value <= bundle.predictions["at_fault"].value
    beside, ahead = (one_leg([(place, 0, -5)], bundle_policy(bundle), free_space=True) for place in (2 + 0.8j, 2))
    assert (beside.outcomes.given_up[0], ahead.outcomes.given_up[0], ahead.outcomes.touched[0]) == (False, True, False)
    assert (driven(folder, by_true_class) <= driven(folder, bundle_policy(bundle))).all()


def test_a_tighter_requirement_gives_a_safer_controller(folder, tmp_path):
    front = fronts_in(folder)["confidence+gloro"]
    shutil.copytree(folder / "out", tmp_path / "out")
    limit = float(np.sqrt(front.values[0, 0] * front.values[-1, 0]))
    pipeline = Pipeline(write_study(tmp_path, f'R{{"at_fault"}}<={limit:.6f} [F "done"]'), tmp_path / "out", workers=1)
    pipeline.synthesise()
    tighter = fronts_in(tmp_path)["confidence+gloro"]
    assert tighter.values[-1, 0] <= limit and tighter.values[-1, 1] > front.values[-1, 1]
    quickest = pipeline.select(point=len(tighter))
    assert driven(folder, bundle_policy(quickest))[0] < front.values[-1, 0]
