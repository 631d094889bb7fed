import re

import numpy as np
import pytest

from deepdecs.model.language.source import read_source
from deepdecs.pipeline.measured_model import MeasuredModel, ObjectiveSpec
from deepdecs.quantify.evidence import Sample
from deepdecs.synthesis.search.strategy import SearchOptions
from support import CONFIG
from support.command import deepdecs
from support.models import DRIVER_GOALS, ROBOT_MODEL, SAFE, TIME, evidence_of, robot_by_hand, robot_design, storm_values

OBEY = {"x1": 0.0, "x2": 1.0}


def intervals(model, controller, confidence=0.95):
    bounds = model.uncertain.bounds_at(confidence)
    return np.array([bounds(controller, row) for row in range(len(model.objectives))])


def test_a_count_of_zero_is_not_a_probability_of_zero():
    (low, high), _ = intervals(robot_design([[[75, 0], [0, 25]]]), OBEY)
    # The exact binomial bound for no miss in 25, with the 5 % shared among the two ends of four cells.
    miss = 1 - (0.05 / 8) ** (1 / 25)
    assert high == 1
    assert low == pytest.approx(robot_by_hand(1 - (0.05 / 8) ** (1 / 75), 1 - miss)[0], abs=1e-6)


def test_intervals_narrow_with_more_inputs_and_widen_with_more_confidence():
    counts = np.array([[[70, 5], [3, 22]]])
    few, many = (np.ptp(intervals(robot_design(counts * factor), OBEY), axis=1) for factor in (10, 1000))
    assert few / many == pytest.approx([10, 10], rel=0.15)
    assert (np.ptp(intervals(robot_design(counts * 10), OBEY, 0.999), axis=1) > few).all()


def test_a_measured_constant_carries_its_uncertainty():
    counts = np.array([[[70, 5], [3, 22]]]) * 10_000
    measured = robot_design(counts, samples={"p_course": Sample(np.array([100.0, 25, 25]), 0, 1)})
    low, high = intervals(measured, OBEY)[0]
    assert low < robot_by_hand(1 / 15, 0.88, course=0.36)[0] < robot_by_hand(1 / 15, 0.88, course=0.16)[0] < high
    assert np.ptp(intervals(robot_design(counts), OBEY)[0]) < (high - low) / 10


def test_intervals_cover_the_truth_for_every_controller_that_was_chosen_on_the_same_counts():
    truth, random = np.array([[[0.2, 0.15], [0.1, 0.25]], [[0.6, 0.05], [0.02, 0.63]]]), np.random.default_rng(0)
    widths = []
    for _ in range(6):
        drawn = [random.multinomial(size, truth[:, k].ravel()).reshape(2, 2) for k, size in enumerate((150, 50))]
        model = robot_design(np.stack(drawn, axis=1))
        for controller in model.front(SearchOptions(grid=0.5, recheck_seconds=0)).controllers:
            table = [[controller[f"x{seen}Verif{v}"] for seen in (1, 2)] for v in range(2)]
            true_values = robot_by_hand(*np.einsum("vkp,vp->k", truth, table))
            low, high = intervals(model, controller).T
            assert (low - 1e-9 <= true_values).all() and (true_values <= high + 1e-9).all()
            widths.append(high[0] - low[0])
    assert len(widths) > 12
    assert max(widths) < 0.25, "an interval that says nothing would cover the truth too"


def test_bounded_rewards_hold_the_values_of_other_plausible_counts():
    counts = np.array([[[569, 70, 35], [271, 332, 70], [133, 105, 436]]])
    queries, controller = [query for _, query in DRIVER_GOALS["objectives"]], {"x1": 1, "x2": 5, "x3": 7}

    def model(cells):
        objectives = [ObjectiveSpec(query, query, False) for query in queries]
        return MeasuredModel(read_source(CONFIG / "driver" / "model.pm"), objectives, evidence=evidence_of(cells))

    low, high = intervals(model(counts), controller).T
    for shift in (-15, 0, 15):
        values = storm_values(model(counts + shift * np.array([1, 0, -1])).program, queries, controller)
        assert (low < values).all() and (values < high).all()
    assert (high < 2 * low).all()


def test_confidence_gives_a_front_or_says_how_many_inputs_would_do(write, tmp_path):
    def run(counts, *more):
        goals = [
            "--maximise",
            SAFE,
            "--minimise",
            TIME,
            "--require",
            SAFE.replace("=?", ">=0.99"),
            "--range",
            "x1=0..0",
        ]
        given = ["--const", "p_course=0.25,t_free=9.95,t_collision=12.52", "--grid", 0.1, "--out", tmp_path / "out"]
        return deepdecs("synthesise", ROBOT_MODEL, "--matrices", write("m.txt", counts), *goals, *given, *more)

    assert run("75 0\n0 25").code == 0
    refused = run("75 0\n0 25", "--confidence", 0.95)
    assert refused.code == 1
    more = int(re.search(r"About (\d+) more test inputs of class '2'", refused.err)[1])
    assert run(f"75 0\n0 {25 + more}", "--confidence", 0.95).code == 0
    assert run(f"75 0\n0 {25 + more * 3 // 4}", "--confidence", 0.95).code == 1
