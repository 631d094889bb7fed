"""The monitor's terms are made from one test set, and checked against Storm on a model made from quite another."""

import numpy as np
import pytest

import deepdecs
from deepdecs.api.pipeline import Pipeline
from deepdecs.model.language.source import read_source, with_constants
from deepdecs.pipeline.measured_model import MeasuredModel, ObjectiveSpec
from deepdecs.pipeline.monitor_terms import terms_of
from deepdecs.quantify.evidence import Evidence
from deepdecs_ros.bundle.promises import Limit, ParametricChain, Ratio
from deepdecs_ros.control.policy import Grading
from deepdecs_ros.monitors.chains import ChainEstimator, ChainSolver
from deepdecs_ros.monitors.runner import monitor_of
from support import CONFIG
from support.studies import changed_study

ROBOT, SORTER, DRIVER = (CONFIG / name / "model.pm" for name in ("robot", "sorter", "driver"))
TIMES = {"t_free": 9.95, "t_collision": 12.5}
SAFE, TIME, RISK = 'P=? [!"collision" U "done"]', 'R{"time"}=? [F "done"]', 'R{"risk"}=? [C<=150]'


def measured_model(model, queries, counts, **constants):
    objectives = [ObjectiveSpec(query, query, False) for query in queries]
    evidence = Evidence(counts, [Grading("sure", ["no", "yes"])])
    return MeasuredModel(with_constants(read_source(model), constants), objectives, (), evidence)


def random_case(model, queries, classes, **constants):
    """A measured model whose test set lacks a cell, a controller, and other counts."""
    random = np.random.default_rng(0)
    tested, other = random.integers(1, 50, (2, 2, classes, classes))
    tested[1, 1, 0] = 0
    made = measured_model(model, queries, tested + 500 * np.eye(classes, dtype=int), **constants)
    kinds = made.program.parameters
    controller = {n: int(random.integers(8)) if kinds[n] == "int" else round(random.random(), 2) for n in kinds}
    return made, controller, other


def by_storm(made, controller, write):
    model = write("augmented.pm", made.program.source.text)
    return deepdecs.check(
        model, [objective.text for objective in made.objectives], constants={k: str(v) for k, v in controller.items()}
    )


def group_shares(chain, counts):
    return np.bincount(chain.cell_groups.ravel(), (counts / counts.sum(axis=(0, 2), keepdims=True)).ravel())


@pytest.mark.parametrize(
    ("model", "queries", "share", "constants"),
    [
        (ROBOT, [SAFE, TIME, 'P=? [G !"collision"]'], "p_course", TIMES),
        (SORTER, ['P=? [F "escaped"]', TIME], "p_faulty", {}),
    ],
)
def test_a_model_that_starts_afresh_is_a_ratio_for_any_perception_and_class_mix(
    model, queries, share, constants, write
):
    made, controller, other = random_case(model, queries, 2, **constants, **{share: 0.1})
    found = terms_of(made, controller)
    assert [one.value for one in found] == pytest.approx(by_storm(made, controller, write), rel=1e-6)

    changed = measured_model(model, queries, other, **constants, **{share: 0.35})
    frequencies = other / other.sum(axis=(0, 2), keepdims=True) * [[0.65], [0.35]]
    assert all(isinstance(one.terms, Ratio) for one in found)
    values = [np.divide(*((frequencies * part).sum() for part in one.terms)) for one in found]
    assert values == pytest.approx(by_storm(changed, controller, write), rel=1e-6)


def with_memory(write):
    """After a wait, a collision course is likelier."""
    line = "[monitor] t=2 -> (1-p_course):(k'=1) + p_course:(k'=2);"
    both = line.replace("t=2", "t=2 & !wait") + "[monitor] t=2 & wait -> 0.3:(k'=1) + 0.7:(k'=2);"
    return write("memory.pm", ROBOT.read_text().replace(line, both))


@pytest.mark.parametrize("case", ["driver", "memory", "deadline"])
def test_any_other_model_is_a_chain_whose_range_holds_every_plausible_value(case, write):
    robot = {"p_course": 0.1, **TIMES}
    model, queries, classes, constants = {
        "driver": (DRIVER, [RISK, 'R{"nuisance"}=? [C<=150]', "P=? [G<=90 k<3]"], 3, {}),
        "memory": (with_memory(write), [SAFE, TIME], 2, robot),
        "deadline": (ROBOT, ['P=? [F<=12 "done"]'], 2, robot),
    }[case]
    made, controller, other = random_case(model, queries, classes, **constants)
    nearby = other + np.random.default_rng(1).integers(0, 10, other.shape)
    values = [
        by_storm(measured_model(model, queries, counts, **constants), controller, write) for counts in (other, nearby)
    ]
    for (chain, *_), value, nearby_value in zip(terms_of(made, controller), *values, strict=True):
        assert isinstance(chain, ParametricChain)
        solver, shares = ChainSolver(chain), [group_shares(chain, counts) for counts in (other, nearby)]
        assert solver.value_range(shares[0], shares[0]) == pytest.approx((value, value), rel=1e-6)
        low, high = solver.value_range(np.minimum(*shares), np.maximum(*shares))
        assert low - 1e-7 <= min(value, nearby_value) and max(value, nearby_value) <= high + 1e-7 < 1.5 * low


def test_a_chain_estimator_notices_worse_perception_however_the_labels_fall_among_the_classes():
    made, _, _ = random_case(DRIVER, [RISK], 3)
    controller = {name: 0 if name.startswith("x1") else 7 for name in made.program.parameters}
    [(chain, predicted, _)], tested, random = terms_of(made, controller), made.evidence.counts, np.random.default_rng(2)
    limit = Limit("", 1.05 * predicted, True)
    estimator = ChainEstimator(chain, tested, [limit], confidence=0.95, false_alarms=0.01)

    def label(counts, count):
        chances = (counts * [[1], [5], [0.2]]).ravel()
        estimator.add(random.choice(counts.size, count, p=chances / chances.sum()))

    label(tested, 5000)
    assert not estimator.broken and 0.8 * predicted < estimator.estimate().low < predicted < estimator.estimate().high
    label(tested + np.array([500, 0, 0]), 800)  # about half are now taken for attentive
    assert estimator.broken == [limit]
    restarted = ChainEstimator(chain, tested, [limit], confidence=0.95, false_alarms=0.01)
    restarted.restore(estimator.pack())
    assert (restarted.broken, restarted.estimate()) == (estimator.broken, estimator.estimate())


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ('P=? [F P>0.5 [X "done"]]', "only Storm"),
        ('R{"time"}=? [F "collision"]', "infinite"),
        ('R{"time"}=? [C<=50000]', "too much"),
    ],
)
def test_where_no_sound_bound_is_known_it_says_why(query, words):
    made, controller, _ = random_case(ROBOT, [query], 2, p_course=0.1, **TIMES)
    [(terms, _, why_not)] = terms_of(made, controller)
    assert terms is None and words in why_not


def test_a_study_puts_its_objectives_constraints_and_limits_into_the_bundle(tmp_path):
    (tmp_path / "matrices.txt").write_text("900 100\n30 170\n")
    requirements = {
        "constraints": ['P<=0.05 [F "escaped"]', "P<=0.9 [F z=3]"],
        "objectives": {"escapes": {"minimise": 'P=? [F "escaped"]'}},
    }
    sections = {"data": None, "network": None, "verifiers": None, "matrices": "matrices.txt", "search": {"grid": 0.5}}
    study = changed_study(
        tmp_path, "sorter", **sections, requirements=requirements, pick={"at_most": {"escapes": 0.02}}
    )
    bundle = Pipeline(study, tmp_path / "out").select()
    escapes, inspected = bundle.promises["escapes"], bundle.promises["P<=0.9 [F z=3]"]
    assert [limit[1:] for limit in (*escapes.limits, *inspected.limits)] == [(0.05, True), (0.02, True), (0.9, True)]
    assert escapes.predicted == pytest.approx(bundle.predictions["escapes"].value)

    monitor = monitor_of(bundle)
    monitor.add_draws(np.full(200, np.ravel_multi_index((0, 1, 0), bundle.counts.shape)))
    assert "escapes has lately been above 5 % (the constraint P<=0.05" in monitor.alarm


def test_queries_that_are_settled_before_any_draw_or_that_name_the_prediction(write):
    queries = ["P=? [F z=0]", "P=? [F z=9]", "P=? [X z=1]", 'R{"time"}=? [C<=0]', "P=? [F k_hat=2 & k=1]"]
    made, controller, _ = random_case(ROBOT, queries, 2, p_course=0.1, **TIMES)
    found = terms_of(made, controller)
    assert all(one.terms.fits(made.evidence.counts.shape) for one in found)
    assert [one.value for one in found] == pytest.approx(by_storm(made, controller, write), rel=1e-6)
