import dataclasses

import numpy as np
import pytest

from deepdecs_ros.bundle.contents import ClassMix
from deepdecs_ros.monitors.drift import DriftTest
from support.crowd_bundle import crowd_bundle

COUNTS = np.array([[[3000, 2000], [200, 600]], [[34000, 1000], [100, 4100]]])
ROWS = (COUNTS / COUNTS.sum(axis=(0, 2), keepdims=True)).transpose(1, 0, 2).reshape(2, 4)
USUAL = np.array([0.89, 0.11]) @ ROWS


def alarms(shares, count, seed, mix=ClassMix([0.89, 0.11]), test=None):  # noqa: B008
    test, found = test or DriftTest(COUNTS, mix), []
    for cell in np.random.default_rng(seed).choice(4, count, p=shares):
        test.observe(cell % 2, cell // 2)
        found.append(test.alarm)
    return found


def test_no_alarm_while_nothing_changes():
    assert not any(any(alarms(USUAL, 10_000, seed)) for seed in range(5))


@pytest.mark.parametrize(
    ("shares", "words"),
    [([0.25, 0.25, 0.4, 0.1], "fit no mixture"), (np.array([0.6, 0.4]) @ ROWS, "the class mix that the model assumed")],
)
def test_a_change_is_named_and_the_alarm_ends_after_it(shares, words):
    test = DriftTest(COUNTS, ClassMix([0.89, 0.11]))
    assert words in alarms(shares, 500, 0, test=test)[-1]
    assert alarms(USUAL, 2000, 1, test=test)[-1] == ""


def test_where_the_model_fixes_no_class_mix_any_is_accepted():
    assert not any(alarms(np.array([0.3, 0.7]) @ ROWS, 3000, 0, mix=None))


def test_among_people_it_stays_quiet_and_says_why():
    crowd = crowd_bundle()
    quiet, tested = DriftTest.of(crowd), DriftTest.of(dataclasses.replace(crowd, world=None))
    for test in (quiet, tested):
        for _ in range(100):  # one doubtful person, for 50 s
            test.observe(1, 0)
    assert "fit no mixture" in tested.describe()
    assert not quiet.alarm and quiet.describe().startswith("not testing for drift: among people")
