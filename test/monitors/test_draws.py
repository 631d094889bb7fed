"""Labels that would give a wrong bound give none."""

import numpy as np
import pytest

from deepdecs_ros.mobile.labels import Label
from deepdecs_ros.monitors.draws import AssumptionTest
from deepdecs_ros.monitors.runner import monitor_of
from support.promises import TENTH, draw, missing_bundle

BUNDLE = missing_bundle()


def watch(predicted, labelled, order=slice(None), **options):
    """Each label says that the prediction was right. All of them come after the last draw."""
    monitor = monitor_of(BUNDLE, **options)
    for number, one in enumerate(predicted, 1):
        monitor.on_decision(draw(BUNDLE, number, BUNDLE.policy.classes[one]))
    for index in np.flatnonzero(labelled)[order].tolist():
        monitor.on_label(Label((index + 1) * TENTH, int(predicted[index])))
    return monitor


@pytest.mark.parametrize(("if_clear", "if_collision", "favoured"), [(0, 1, "collision"), (0.5, 0.1, "clear")])
def test_labels_that_follow_the_decision_give_no_bound(if_clear, if_collision, favoured):
    random = np.random.default_rng(0)
    predicted = (random.random(2000) < 0.2).astype(int)
    monitor = watch(predicted, random.random(2000) < np.where(predicted, if_collision, if_clear))
    [line] = monitor.describe()
    assert not monitor.readings() and f"no fair sample: some draws with '{favoured}' predicted" in line


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("labelled", ["all", "few", "late"])
def test_a_fair_sample_is_not_doubted_even_if_the_world_changes(labelled, order):
    random, late = np.random.default_rng(1), np.arange(1200) >= 600
    predicted = (random.random(1200) < np.where(late, 0.7, 0.1)).astype(int)
    chances = {"all": 1, "few": 0.3, "late": 0.5 * late}[labelled]
    assert not watch(predicted, random.random(1200) < chances, order).violated_assumption


def test_draws_that_repeat_give_no_bound_until_they_are_spaced_out():
    predicted = np.repeat(np.random.default_rng(2).random(300) < 0.3, 5).astype(int)
    assert "not independent" in watch(predicted, np.ones(1500)).violated_assumption
    assert watch(predicted, np.ones(1500), spacing=5).readings()


def test_where_the_model_has_a_memory_classes_may_persist_but_mistakes_may_not():
    def violated_assumption(true_classes, predicted, *, classes_may_persist):
        premises = AssumptionTest((1, 2, 2), ["a", "b"], classes_may_persist=classes_may_persist)
        premises.add_draws(2 * true_classes + predicted)
        return premises.violated_assumption

    random = np.random.default_rng(3)
    true_classes, wrong = np.repeat(random.integers(2, size=2000), 10), random.random(20_000) < 0.1
    assert violated_assumption(true_classes, true_classes ^ wrong, classes_may_persist=False)
    assert not violated_assumption(true_classes, true_classes ^ wrong, classes_may_persist=True)
    assert violated_assumption(true_classes, true_classes ^ np.repeat(wrong[:4000], 5), classes_may_persist=True)
