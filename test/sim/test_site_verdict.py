"""The verdict on blocks that are drawn from a known law, in which legs of one block are far from independent."""

import contextlib
import dataclasses

import numpy as np
import pytest
from scipy import stats

from deepdecs_ros.atomic import to_json
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.rates import BlockSums, ratio
from deepdecs_ros.sim.site_verdict import compare, judge_site
from deepdecs_ros.sim.verdict import Tally, Verdict
from deepdecs_ros.testing import assert_agrees
from support.crowd_bundle import crowd_bundle

LEGS = 500


def blocks(random, count, contact=0.01, extra_time=0.05):
    busyness, legs = random.gamma(2.0, 0.5, count), np.full(count, float(LEGS))
    waited = 4 * LEGS * extra_time * busyness * random.gamma(8.0, 1 / 8, count)
    return BlockSums(legs, random.poisson(LEGS * contact * busyness) * 1.0, 0 * legs, 0 * legs, waited, 4 * legs)


def predicted_from(sums):
    rates = {"contact": sums.contact, "extra_time": sums.extra_time}
    return {name: Prediction("", value, 0, 1, error, len(sums.legs)) for name, (value, error) in rates.items()}


def share_rejected(count, **truth):
    random = np.random.default_rng(0)
    runs = [compare(predicted_from(blocks(random, count)), blocks(random, count, **truth)) for _ in range(300)]
    return np.mean([any(row.is_rejected for row in rows) for rows in runs])


@pytest.mark.parametrize("count", [6, 40])
def test_a_right_prediction_is_seldom_rejected(count):
    assert share_rejected(count) <= 0.025


@pytest.mark.parametrize("truth", [{"contact": 0.03}, {"extra_time": 0.12}, {"extra_time": 0.02}])
def test_a_wrong_prediction_is_rejected(truth):
    assert share_rejected(40, **truth) > 0.95


def test_the_error_over_equal_blocks_is_that_of_their_mean():
    counts = np.array([3.0, 0, 7, 2, 1])
    assert ratio(counts, np.full(5, 100.0)) == pytest.approx((0.026, counts.std(ddof=1) / 5**0.5 / 100))


@pytest.mark.parametrize(("predicted", "agrees"), [(1e-5, True), (0.01, True), (0.9, False)])
def test_seeing_no_contact_speaks_only_against_a_prediction_of_many(predicted, agrees):
    legs = np.full(100, 2.0)
    (row,) = compare({"contact": Prediction("", predicted, 0, 1, predicted / 10, 80)}, BlockSums(legs, 0 * legs))
    assert row.is_rejected != agrees


def test_a_share_of_legs_stays_below_one():
    random = np.random.default_rng(0)
    few = BlockSums(np.ones(2), np.zeros(2), np.zeros(2), np.zeros(2), np.zeros(2), np.full(2, 4.0))
    assert compare(predicted_from(blocks(random, 40)), few)[0].observed_interval == (0, 1)


@pytest.mark.parametrize(("count", "is_weak"), [(3, True), (60, False)])
def test_a_check_that_could_hardly_fail_says_so(count, is_weak):
    random = np.random.default_rng(1)
    predictions, sums = predicted_from(blocks(random, count)), blocks(random, count)
    bundle = crowd_bundle(predictions=predictions, simulated={name: name for name in predictions})
    tally = Tally(LEGS * count, blocks={name: list(values) for name, values in sums._asdict().items()})
    verdict = judge_site(bundle, tally)
    assert verdict.agrees == verdict.pack()["agrees"] == (not is_weak)
    assert verdict.pack()["conclusion"] == ("cannot tell" if is_weak else "agrees")
    assert ("CANNOT TELL" in verdict.describe(), "AGREES" in verdict.describe()) == (is_weak, not is_weak)

    sharp, blunt = (dataclasses.replace(verdict.comparisons[0], resolution=one) for one in (1.5, 9))
    mixed = dataclasses.replace(verdict, comparisons=[sharp, blunt], weakness="Too weak.")
    assert mixed.describe().endswith(f"Too weak. It does confirm {sharp.short_name}.")

    assert not Verdict.unpack({**mixed.pack(), "agrees": True}).agrees  # as earlier formats stored it


@pytest.mark.parametrize(
    ("provenance", "conclusion"),
    [
        ({}, "agrees"),
        ({"objectives": ["at_fault"], "constraints": ['R{"stops"}<=5 [F "done"]']}, "agrees"),
        ({"objectives": ["at_fault", "hard"]}, "cannot tell"),
        ({"objectives": ["at_fault"], "constraints": ['R{"hard"}<=0.001 [F "done"]']}, "cannot tell"),
    ],
)
def test_a_rare_quantity_weakens_the_verdict_only_if_it_is_required(tmp_path, provenance, conclusion):
    rates = {"at_fault": 0.02, "hard": 1e-5}
    predictions = {
        name: Prediction(f'R{{"{name}"}}=? [F "done"]', x, 0.0, 1.0, x / 10, 60) for name, x in rates.items()
    }
    bundle = crowd_bundle(predictions=predictions, simulated={name: name for name in rates}, provenance=provenance)
    sums = {"legs": [LEGS] * 60, "at_fault": [9, 11] * 30, "hard": [0] * 60, "given_up": [0] * 60}
    verdict = judge_site(bundle, Tally(60 * LEGS, blocks=sums))
    assert verdict.conclusion == conclusion
    assert ("observed at most" in verdict.describe()) == (conclusion == "agrees")
    assert judge_site(bundle, Tally(60 * LEGS, blocks=sums | {"hard": [2] * 60})).conclusion == "disagrees"

    files = tmp_path / "it.bundle", tmp_path / "verdict.json"
    bundle.save(files[0])
    files[1].write_text(to_json(verdict.pack()))
    assert assert_agrees(*files, allow_inconclusive=True) == verdict
    with contextlib.nullcontext() if verdict.agrees else pytest.raises(AssertionError, match="CANNOT TELL"):
        assert_agrees(*files)


def test_the_verdict_shows_the_bundles_own_interval_at_its_confidence():
    sums = blocks(np.random.default_rng(1), 400)
    predictions = {"contact": Prediction("", 0.01, 0.004, 0.031, 0.001, 40)}
    bundle = crowd_bundle(predictions=predictions, simulated={"contact": "contact"}, confidence=0.9)
    verdict = judge_site(bundle, Tally(400 * LEGS, blocks={name: list(one) for name, one in sums.measured.items()}))
    assert "with 90 % intervals" in verdict.describe()
    assert "predicted 0.01 [0.004, 0.031]" in verdict.describe()
    low, high = verdict.comparisons[0].observed_interval
    assert high - low == pytest.approx(2 * 1.645 * sums.contact.standard_error, rel=0.02)


@pytest.mark.parametrize(("predicted", "contacts"), [(0.0004, 1), (0.0016, 2), (0.0016, 5)])
def test_a_few_contacts_are_judged_by_their_exact_chance(predicted, contacts):
    legs, none = np.full(50, 2.0), np.zeros(50)
    sums = BlockSums(legs, (np.arange(50) < contacts) * 1.0, none, none, none, 4 * legs)
    (row,) = compare({"contact": Prediction("", predicted, 0, 1, predicted / 1000, 40)}, sums)
    assert row.p_value == pytest.approx(2 * stats.poisson.sf(contacts - 1, 100 * predicted), rel=0.01, abs=1e-4)


@pytest.mark.parametrize("quantity", ["at_fault", "hard", "any_contact", "stops"])
def test_each_quantity_of_a_braking_robot_is_judged_by_its_own_sums(quantity):
    random, legs = np.random.default_rng(0), np.full(60, float(LEGS))
    means = {"at_fault": 20, "hard": 5, "any_contact": 80, "stops": 300}
    counts = {name: random.poisson(mean, 60) * 1.0 for name, mean in means.items()}
    sums = BlockSums(legs, given_up=0 * legs, hundred_metres=legs / 25, **counts)
    truth = means[quantity] / (LEGS / 25 if quantity == "stops" else LEGS)
    tally = Tally(60 * LEGS, blocks={name: list(values) for name, values in sums.measured.items()})
    for value, agrees in ((truth, True), (1.6 * truth, False)):
        predictions = {"it": Prediction("", value, 0, 1, value / 30, 60)}
        verdict = judge_site(crowd_bundle(predictions=predictions, simulated={quantity: "it"}), tally)
        assert verdict.agrees == agrees
        assert len(verdict.unpredicted) == 4  # the other three, and giving up
