"""The sequential test on legs of a known law, where the rollouts may be right, blind or too gloomy."""

import dataclasses

import numpy as np
import pytest

from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.rates import LegOutcomes
from deepdecs_ros.sim.sequential import SequentialTest
from support.braking_bundle import braking_bundle

LEGS, RATE, DELAY = 6000, 0.02, 0.1
BUNDLE = braking_bundle()


def outcomes(at_fault, touched, lost):
    none, alone = np.zeros(LEGS), np.full(LEGS, 5.0)
    return LegOutcomes(touched | at_fault, 0.3 * at_fault, alone + lost, alone, none + 4, none, none > 0, none, none)


def run(seed, *, contacts=1.0, delay=1.0, hidden=0.0, most_legs=1200):
    """The prediction is these factors off. The robot also has `hidden` contacts, on legs that look harmless."""
    random = np.random.default_rng(seed)
    near = random.random(LEGS) < 0.2
    in_rollouts = near & (random.random(LEGS) < 5 * RATE)
    lost = (random.random(LEGS) < 0.25) * random.exponential(4 * 5 * DELAY, LEGS)
    on_robot = np.where(random.random(LEGS) < 0.7, in_rollouts, near & (random.random(LEGS) < 5 * RATE))
    on_robot |= ~near & (random.random(LEGS) < hidden / 0.8)
    rollouts, robot = outcomes(in_rollouts, near, lost), outcomes(on_robot, near, lost * random.gamma(9, 1 / 9, LEGS))
    values = {"at_fault": RATE * contacts, "extra_time": DELAY * delay}
    predictions = {name: Prediction(name, x * random.lognormal(0, 0.1), 0, 1, x / 10, 40) for name, x in values.items()}
    bundle = dataclasses.replace(BUNDLE, predictions=predictions, simulated={name: name for name in values})
    test = SequentialTest(bundle, random.integers(40, size=LEGS), rollouts, rollouts, [seed])
    for driven in range(100, most_legs + 1, 100):
        verdict = test.verdict(robot.only(test.order[:driven]))
        if test.is_settled(verdict):
            break
    return verdict, on_robot.mean(), np.mean(on_robot[test.order[:driven]] * test.weights(driven))


def test_a_right_prediction_is_confirmed_early_and_the_interval_holds_wherever_it_stops():
    runs = [run(seed) for seed in range(40)]
    assert sum(verdict.agrees for verdict, _, _ in runs) >= 39
    assert np.median([verdict.tally.legs for verdict, _, _ in runs]) <= 600
    intervals = [(verdict.comparisons[0].observed_interval, truth) for verdict, truth, _ in runs]
    assert sum(low <= truth <= high for (low, high), truth in intervals) >= 38


@pytest.mark.parametrize("error", [{"contacts": 3}, {"contacts": 1 / 3}, {"delay": 3}, {"delay": 1 / 3}])
def test_a_prediction_that_is_three_times_off_is_rejected(error):
    assert [run(seed, **error)[0].conclusion for seed in range(10)] == ["disagrees"] * 10


def test_contacts_that_the_rollouts_never_suspect_are_found():
    assert [run(seed, hidden=2 * RATE)[0].conclusion for seed in range(10)].count("disagrees") >= 9


def test_both_estimates_are_unbiased_although_the_rollouts_are_wrong():
    runs = [run(seed, hidden=2 * RATE, most_legs=100) for seed in range(80)]
    paired, truth, weighted = np.mean([(one.comparisons[0].observed, *rest) for one, *rest in runs], axis=0)
    assert (paired, weighted) == pytest.approx((truth, truth), rel=0.15)


def test_a_short_run_cannot_tell_even_if_it_matches_the_rollouts():
    assert run(0, most_legs=100)[0].conclusion == "cannot tell"
