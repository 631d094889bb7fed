"""A model with contexts, against runs through a world with a memory that share no code with it."""

import dataclasses

import numpy as np
import pytest

from deepdecs.quantify.evidence import Evidence
from deepdecs.study.sections import ContextConfig
from support import memory
from support.models import storm_values

LEGS = [(n % 40, 0.05) for n in range(40_000)]


def predicted(evidence):
    model = memory.measured_model_of(evidence)
    return model.predict_on(evidence, memory.obeying(model), 0.95)


def test_counts_from_other_drivers_predict_a_controller_only_if_the_model_remembers():
    _, touched, looked = memory.runs(np.random.default_rng(0), LEGS)
    remembering, forgetting = (
        predicted(memory.runs(np.random.default_rng(1), LEGS, waits=(0.1, 0.4), context=context)[0])
        for context in (memory.EVERYTHING, ContextConfig(classes="measured"))
    )
    assert remembering["contact"].value == pytest.approx(touched.mean(), rel=0.06)
    assert remembering["looks"].value == pytest.approx(looked.mean(), rel=0.02)
    assert not forgetting["contact"].low < touched.mean() < forgetting["contact"].high


@pytest.mark.parametrize("legs", [60, 2000])
def test_storm_reads_the_same_values_from_the_augmented_model(legs):
    """With 60 legs many contexts are unseen, and back off to coarser ones."""
    evidence = memory.runs(np.random.default_rng(2), LEGS[:legs], waits=(0.1, 0.6))[0]
    model = memory.measured_model_of(Evidence.unpack(evidence.pack()))
    by_storm = storm_values(model.program, [memory.CONTACT, memory.LOOKS], memory.obeying(model))
    assert min(by_storm) > 0
    assert [one.value for one in predicted(evidence).values()] == pytest.approx(by_storm, rel=1e-8)


def test_groups_that_differ_widen_the_interval_as_much_as_the_legs_show():
    random = np.random.default_rng(3)
    dangers = random.uniform(0, 0.3, 30)
    evidence, _, looked = memory.runs(random, [(group, danger) for group, danger in enumerate(dangers)] * 300)
    between_groups = looked.reshape(300, 30).mean(axis=0).std(ddof=1) / 30**0.5
    assert predicted(evidence)["looks"].standard_error == pytest.approx(between_groups, rel=0.1)
    assert between_groups > 3 * looked.std() / len(looked) ** 0.5


def test_blocks_in_which_nobody_came_leave_the_interval_useful():
    dangers = [0.2, 0, 0.15, 0.1, 0.2, 0]
    evidence = memory.runs(np.random.default_rng(4), list(enumerate(dangers)) * 2000)[0]
    found = predicted(evidence)["contact"]
    assert 0 <= found.low < 0.5 * found.value < 1.5 * found.value < found.high < 4 * found.value


def test_a_single_group_says_nothing_and_no_reward_is_negative():
    evidence = memory.runs(np.random.default_rng(5), [(0, 0.1)] * 200)[0]
    assert [dataclasses.astuple(one)[2:4] for one in predicted(evidence).values()] == [(0, 1), (0, np.inf)]


def test_a_rate_of_zero_still_has_an_error_and_an_upper_end():
    evidence = memory.runs(np.random.default_rng(6), [(n % 20, 0.0) for n in range(1000)])[0]
    found = predicted(evidence)["contact"]
    assert found.value == found.low == 0 < found.standard_error < found.high / 3
