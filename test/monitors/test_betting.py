import numpy as np
import pytest

from deepdecs_ros.bundle.promises import Limit
from deepdecs_ros.monitors.betting import RatioEstimator

EVENTS = np.array([[0.0, 1.0], [1.0, 1.0]])
#: A leg of 10 s, one of 14 s, and a wait of 5 s that ends no leg.
LEGS = np.array([[10.0, 1.0], [14.0, 1.0], [5.0, 0.0]])


def estimator(kinds, *limits, **options):
    return RatioEstimator(kinds, limits, **{"confidence": 0.95, "false_alarms": 0.01, **options})


def events(random, chance, count):
    return EVENTS[(random.random(count) < chance).astype(int)]


def test_the_interval_holds_at_all_times_and_shrinks():
    chances, random, missed = [0.7, 0.1, 0.2], np.random.default_rng(0), 0
    truth = np.divide(*chances @ LEGS)
    for _ in range(30):
        watched, estimates = estimator(LEGS, confidence=0.8), []
        for count in (1, 10, 100, 1000, 10_000):
            watched.add(LEGS[random.choice(3, count, p=chances)])
            estimates.append(watched.estimate())
        missed += not all(low <= truth <= high for _, low, high in estimates)
    assert missed <= 6
    # A fixed-sample interval of 80 % would be 0.09 wide.
    assert 0.09 < estimates[-1].high - estimates[-1].low < 0.27


def test_with_no_event_the_bound_is_near_the_rule_of_three():
    watched = estimator(EVENTS)
    watched.add(EVENTS[[0] * 1000])
    assert watched.estimate()[:2] == (0, 0) and 3.7e-3 < watched.estimate().high < 8e-3


def test_false_alarms_are_as_rare_as_asked_when_the_truth_is_on_the_limit():
    random, alarms = np.random.default_rng(1), 0
    for _ in range(100):
        watched = estimator(EVENTS, Limit("", 0.05, True), false_alarms=0.2)
        alarms += any(watched.add(events(random, 0.05, 50)) or watched.broken for _ in range(20))
    assert 0 < alarms <= 20


@pytest.mark.parametrize("upper", [True, False])
def test_a_late_change_is_noticed_soon_and_the_warning_ends_after_it(upper):
    def run(chance, count):
        units = events(random, chance, count)
        watched.add(units if upper else [1, 2] - units)  # a failure is the lack of a success
        return [limit.origin for limit in watched.broken]

    random = np.random.default_rng(2)
    limits = [Limit(name, value if upper else 1 - value, upper) for name, value in (("tight", 0.01), ("loose", 0.2))]
    watched = estimator(EVENTS, *limits)
    assert run(0.007, 50_000) == []
    assert run(0.05, 800) == ["tight"]
    assert all(run(0.05, 100) == ["tight"] for _ in range(20))
    assert run(0.007, 3000) == []


def test_a_batch_is_the_same_as_its_units_one_by_one():
    random = np.random.default_rng(3)
    units = np.vstack([events(random, chance, 201) for chance in (0.1, 0.6, 0.0, 0.1)])
    whole, single = (estimator(EVENTS, Limit("", 0.15, True), streams=2) for _ in range(2))
    whole.add(units)
    assert any([single.add(unit[None]) or single.broken for unit in units])  # noqa: C419 (all must be added)
    for [one], [other] in zip(whole.pack()["watches"], single.pack()["watches"], strict=True):
        assert one[0] == other[0] and one[1] == pytest.approx(other[1])


def test_streams_allow_for_units_that_repeat_their_neighbours():
    def alarms(streams):
        random, count = np.random.default_rng(4), 0
        for _ in range(60):
            watched = estimator(EVENTS, Limit("", 0.1, True), false_alarms=0.05, streams=streams)
            count += any(watched.add(np.repeat(events(random, 0.1, 4), 6, axis=0)) or watched.broken for _ in range(5))
        return count

    assert alarms(6) <= 3 < 15 <= alarms(1)


def test_one_event_breaks_a_promise_of_none():
    watched = estimator(EVENTS, Limit("", 0.0, True))
    watched.add(EVENTS[[0] * 5000])
    assert not watched.broken
    watched.add(EVENTS[[1, 0, 0]])
    assert watched.broken
