"""The pick's intervals: much tighter than the region's, and right although the same counts chose the controller."""

import numpy as np
import pytest

from deepdecs import Pipeline
from deepdecs.io.matrices import matrices_text
from deepdecs.pipeline.picking import SampleSplit
from deepdecs.study.sections import ContextConfig
from deepdecs.synthesis.search.strategy import SearchOptions
from support import memory
from support.command import deepdecs
from support.models import ROBOT_CONSTANTS, robot_by_hand, robot_design
from support.studies import changed_study

COUNTS = np.array([[[1120, 1160], [130, 640]], [[4700, 520], [110, 1620]]])


def robot_study(folder, counts, **sections):
    (folder / "counts.txt").write_text(matrices_text(counts))
    own = {
        **dict.fromkeys(("data", "network", "simulation")),
        "matrices": "counts.txt",
        "verifiers": [{"name": "confidence", "thresholds": 0.8}],
        "model": {"file": "model.pm", "constants": ROBOT_CONSTANTS},
        "pick": {"best": "time", "at_least": {"no_collision": 0.953}},
    }
    return changed_study(folder, "robot", **own | sections)


def test_the_rules_pick_is_bounded_tightly_and_so_may_go_nearer_its_limit(tmp_path):
    pipeline = Pipeline(robot_study(tmp_path, COUNTS), tmp_path / "out")
    bundle = pipeline.select()
    tight = bundle.predictions["no_collision"]
    by_hand = pipeline.select(point=bundle.provenance["point"]).predictions["no_collision"]
    assert tight.value == by_hand.value
    assert by_hand.low < 0.953 <= tight.low < tight.value < tight.high < by_hand.high
    assert 3.9 * tight.standard_error < tight.high - tight.low < 0.65 * (by_hand.high - by_hand.low)


def test_the_advice_for_a_limit_out_of_reach_is_for_the_tight_interval(tmp_path):
    def run(counts):
        model = {"file": "model.pm", "constants": ROBOT_CONSTANTS, "ranges": {"x1": [0, 0], "x2": [1, 1]}}
        pick = {"at_least": {"no_collision": 0.968}}
        return deepdecs("select", robot_study(tmp_path, counts, model=model, pick=pick), "--out", tmp_path / "out")

    refused = run(COUNTS // 5)
    assert refused.code == 1 and "more test inputs of class 'collision'" in " ".join(refused.err.split())
    assert run(COUNTS * 50).code == 0


def test_a_controller_that_fits_the_noise_of_its_counts_is_still_covered():
    """The verifiers are coins, so the cells that look safest are only lucky. An interval blind to that fails."""
    random, options = np.random.default_rng(0), SearchOptions(grid=1, recheck_seconds=0)
    rates = np.full((8, 2, 2), 1 / 16)
    covered = []
    for _ in range(5):
        counts = np.stack([random.multinomial(size, np.full(16, 1 / 16)).reshape(8, 2) for size in (300, 100)], axis=1)
        model = robot_design(counts)
        front, split = model.front(options), SampleSplit(model, options)
        controller = front.controllers[len(front) // 2]
        table = [[controller[f"x{seen}Verif{v}"] for seen in (1, 2)] for v in range(8)]
        truth = robot_by_hand(*np.einsum("vkp,vp->k", rates, table))[0]
        low, high = split.bounds(len(split.front) // 2, 0.95, 2)(controller, 0)
        (blind,) = model.uncertain.estimates(controller, [0], 0.95)
        covered.append([low <= truth <= high, blind.low <= truth <= blind.high])
    ours, blinds = np.sum(covered, axis=0)
    assert ours == 5 and blinds <= 2


def test_the_interval_of_a_fixed_controller_covers_rare_and_common_misses():
    random, obey = np.random.default_rng(0), {"x1": 0.0, "x2": 1.0}
    model = robot_design([[[9, 1], [1, 9]]])
    for miss in (0.002, 0.02, 0.3):
        truth, covered = robot_by_hand(0.1, 1 - miss), []
        for alarms, misses in zip(random.binomial(600, 0.1, 100), random.binomial(200, miss, 100), strict=True):
            evidence = robot_design([[[600 - alarms, alarms], [misses, 200 - misses]]]).evidence
            found = model.predict_on(evidence, obey, 0.95).values()
            covered.append([one.low <= true <= one.high for one, true in zip(found, truth, strict=True)])
        assert np.sum(covered, axis=0).min() >= 91


@pytest.mark.parametrize("query", ['P=? [F<=11 "collision"]', 'P=? [G<=15 !"collision"]', 'R{"time"}=? [F "done"]'])
def test_the_gradient_is_that_of_the_value(query):
    measured_model = robot_design(COUNTS)
    model = type(measured_model)(
        measured_model.source, [measured_model.objectives[0]._replace(text=query)], evidence=measured_model.evidence
    ).uncertain
    response = model.response({"x1Verif0": 0.3, "x2Verif0": 0.8, "x1Verif1": 0.1, "x2Verif1": 0.9}, 0)
    at, random = model.numbers.estimates(), np.random.default_rng(0)
    step = np.zeros(len(at))
    for cells in model.numbers.distributions:
        step[cells] = 1e-6 * (random.dirichlet(np.ones(len(cells))) - at[cells])
    change = (response.value(at + step) - response.value(at - step)) / 2
    assert change != 0 and response.gradient(at) @ step == pytest.approx(change, rel=1e-5)


def test_a_split_on_whole_groups_bounds_a_model_with_contexts():
    legs, plan = [(n % 60, 0.05) for n in range(30_000)], ContextConfig(variables="z", last="class", classes="measured")
    model = memory.measured_model_of(memory.runs(np.random.default_rng(0), legs, waits=(0.1, 0.6), context=plan)[0])
    split, obeying = SampleSplit(model, SearchOptions()), memory.obeying(model)
    low, high = split.bounds(split.front.controllers.index(obeying), 0.95, 2)(obeying, 1)
    assert split.is_worthwhile
    assert low < memory.runs(np.random.default_rng(1), legs * 3)[2].mean() < high
    assert high - low < 0.5 * np.ptp(model.uncertain.bounds_at(0.95)(obeying, 1))
