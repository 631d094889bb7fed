import json
import math

import numpy as np
import pytest

from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.paper.verdict import judge
from deepdecs_ros.sim.verdict import Tally, Verdict


def agrees(rate, error, legs, collisions):
    verdict = judge({"collision_free": Prediction("", 1 - rate, 0, 1, error)}, Tally(legs, int(collisions)))
    return verdict.conclusion != "disagrees"


def test_a_right_model_is_rarely_rejected_although_its_test_set_is_small():
    random, rate, tested, legs = np.random.default_rng(0), 0.02, 2000, 20_000
    estimates = random.binomial(tested, rate, 400) / tested
    seen = random.binomial(legs, rate, 400)
    allowing = [agrees(e, math.sqrt(e * (1 - e) / tested), legs, n) for e, n in zip(estimates, seen, strict=True)]
    ignoring = [agrees(e, 0, legs, n) for e, n in zip(estimates[:60], seen, strict=False)]
    assert np.mean(allowing) >= 0.975
    assert np.mean(ignoring) < 0.8


@pytest.mark.parametrize(("collisions", "verdict"), [(15, False), (50, True), (90, False)])
def test_too_few_collisions_disagree_as_too_many_do(collisions, verdict):
    assert agrees(0.01, 0.0005, 5000, collisions) == verdict


def test_what_is_impossible_must_not_happen():
    assert agrees(0, 0, 5000, 0)
    assert not agrees(0, 0, 5000, 1)


@pytest.mark.parametrize(("predicted", "verdict"), [(10.95, True), (11.3, False), (math.inf, False)])
def test_leg_times(predicted, verdict):
    tally = Tally()
    for leg in range(5000):
        tally.add(False, 9.95 + 5 * (leg % 5 == 0))
    result = judge({"leg_time": Prediction("", predicted, 0, 99, 0.01)}, tally)
    assert result.agrees == verdict
    assert Verdict.unpack(json.loads(to_json(result.pack()))) == result


@pytest.mark.parametrize(("legs", "conclusion"), [(100, "cannot tell"), (5000, "agrees")])
def test_a_run_in_which_few_collisions_are_expected_cannot_tell(legs, conclusion):
    verdict = judge({"collision_free": Prediction("", 0.98, 0.97, 0.985, 0.002)}, Tally(legs, legs // 50))
    assert (verdict.agrees, verdict.conclusion) == (conclusion == "agrees", conclusion)
    assert verdict.comparisons[0].predicted_interval == pytest.approx((0.015, 0.03))
