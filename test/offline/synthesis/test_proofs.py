"""What `synthesise` claims when there are too many controllers to try."""

import json
import time

import numpy as np
import pytest
from scipy import optimize

from benchmarks.formulas import robot_by_hand
from benchmarks.triage import COST, HARM, Triage
from deepdecs import InfeasibleError, synthesise
from deepdecs.model.language.source import read_source
from deepdecs.pipeline.measured_model import MeasuredModel, ObjectiveSpec
from deepdecs.pipeline.setups import Setups
from deepdecs.synthesis.results.indicators import hypervolume
from deepdecs.synthesis.results.pareto import uncovered
from deepdecs.synthesis.search.solvers.fractional_lp import FractionalLp
from deepdecs.synthesis.search.solvers.occupancy_milp import OccupancyMilp
from deepdecs.synthesis.search.strategy import SearchOptions, SearchPlan
from support import CONFIG
from support.command import deepdecs
from support.models import DRIVER_GOALS, ROBOT_CONSTANTS, ROBOT_GOALS, ROBOT_MODEL, evidence_of

LEAST_HARM = {"objectives": [("min", HARM)], "require": [COST.replace("=?", "<=2.5")]}
THIRD_OR_QUARTER = """dtmc const int c;
module m s : [0..2]; [] s=0 -> 1/(3+c):(s'=1) + (2+c)/(3+c):(s'=2); [] s>0 -> true; endmodule"""


def triage(folder, classes, verifiers, probabilistic=False, **options):
    model, matrices = Triage.drawn(classes, verifiers).write(folder, probabilistic=probabilistic)
    return synthesise(model, matrices=matrices, **options)


def test_the_triage_case_is_solved_exactly(shared, tmp_path):
    case = shared / "cases" / "triage"
    goals = ["--require", LEAST_HARM["require"][0], "--minimise", HARM]
    result = deepdecs("synthesise", case / "model.pm", "--matrices", case / "matrices.txt", *goals, "--out", tmp_path)
    stored = json.loads((tmp_path / "front.json").read_text())
    assert (stored["method"], stored["gap"]) == ("exact", 0)
    assert stored["values"][0][0] == pytest.approx(
        json.loads((case / "expected.json").read_text())["least_harm"], abs=5e-8
    )
    assert f"{HARM}: 0.2633556" in result.out


@pytest.mark.parametrize(("classes", "verifiers", "probabilistic"), [(6, 2, False), (6, 2, True), (16, 3, False)])
def test_the_optimum_is_that_of_an_lp_written_by_hand(tmp_path, classes, verifiers, probabilistic):
    """The largest has too many cells for each to be a constant of the model."""
    front = triage(tmp_path, classes, verifiers, probabilistic, **LEAST_HARM)
    assert front.method == "exact"
    by_hand = Triage.drawn(classes, verifiers).least_harm(2.5, probabilistic=probabilistic)
    assert front.values[0, 0] == pytest.approx(by_hand, rel=2e-6)


def test_that_no_controller_exists_is_said_when_it_is_proven(tmp_path):
    with pytest.raises(InfeasibleError, match=r"no controller that meets the constraints exists(.|\n)*FAILS"):
        triage(tmp_path, 6, 2, objectives=[("min", HARM)], require=[COST.replace("=?", "<=0.99")])


def test_and_is_not_said_when_it_is_not(write):
    model = write(
        "m.pm", "dtmc const double x; module m s : [0..2]; [] s=0 -> x*(1-x):(s'=1) + 1-x*(1-x):(s'=2); endmodule"
    )
    with pytest.raises(InfeasibleError, match="was found, though one may exist"):
        synthesise(model, require=["P>=0.3 [F s=1]"], budget=1)


def test_the_robots_continuous_front_is_that_of_its_formulas(write):
    front = synthesise(ROBOT_MODEL, matrices=write("m.txt", "80 20\n10 40"), constants=ROBOT_CONSTANTS, **ROBOT_GOALS)
    assert (front.method, front.gap) == ("exact", 0)

    def by_hand(waits):
        return robot_by_hand(0.8 * waits[0] + 0.2 * waits[1], 0.2 * waits[0] + 0.8 * waits[1])

    for safe, seconds in front.values[100::300]:
        limit = optimize.NonlinearConstraint(lambda waits: by_hand(waits)[0], safe, 1)
        fastest = optimize.minimize(lambda waits: by_hand(waits)[1], [0.5, 0.5], bounds=[(0, 1)] * 2, constraints=limit)
        assert seconds == pytest.approx(fastest.fun, rel=1e-4)


def test_the_published_robot_is_exact_off_the_grid(shared):
    folder = shared / "data" / "robot"
    front = synthesise(folder / "model_perfect_perception.pm", matrices=folder / "conf_v1_v2.txt", **ROBOT_GOALS)
    assert front.method == "exact"
    assert hypervolume(front, (0.75, 15)) >= 0.6954


def test_an_unproven_search_uses_its_budget_and_its_bound_holds(shared, monkeypatch):
    monkeypatch.setattr(SearchPlan, "_enumeration_seconds", lambda _: np.inf)
    began = time.monotonic()
    front = synthesise(
        CONFIG / "driver/model.pm", matrices=shared / "data/driver/conf_v1_v2.txt", budget=5, **DRIVER_GOALS
    )
    assert time.monotonic() - began > 4
    assert front.method == "approximate"
    best = np.loadtxt(shared / "reference" / "driver_both.csv", delimiter=",", skiprows=1)[:, :2]
    assert not uncovered(front.bound, best * (1 + 1e-6)).any()
    assert f"approximate, {front.proof()}" in front.describe()


@pytest.mark.parametrize("factor", [2, 1 + 1e-6], ids=["far out", "narrowly wrong"])
def test_a_bound_that_a_controller_beats_is_not_believed(tmp_path, monkeypatch, caplog, factor):
    right = FractionalLp.minimise

    def too_high(*arguments, **options):
        solution = right(*arguments, **options)
        return solution._replace(bound=solution.bound * factor)

    monkeypatch.setattr(FractionalLp, "minimise", too_high)
    front = triage(tmp_path, 6, 2, budget=1, **LEAST_HARM)
    assert "bound was beaten" in caplog.text
    proven = front.values[0, 0] * (1 - (1 if front.gap is None else front.gap))
    assert proven <= Triage.drawn(6, 2).least_harm(2.5) * (1 + 2e-7)


def test_a_verifier_more_never_gives_a_worse_front_however_short_the_search(tmp_path):
    problem = Triage.drawn(6, 2)
    objectives = [ObjectiveSpec("harm", HARM, False), ObjectiveSpec("cost", COST, False)]
    model = MeasuredModel(read_source(problem.write(tmp_path)[0]), objectives, evidence=evidence_of(problem.counts))
    setups = Setups(model, SearchOptions(budget=0.3), None, compared=True)
    both = setups.main_front().values
    for kept in [(), ("v1",), ("v2",)]:
        assert not uncovered(both, setups.smaller_front(kept).values * (1 + 1e-9)).any()


@pytest.mark.parametrize(
    ("direction", "limit", "expected"),
    [("max", "<=0.3333333333333333", 1 / 4), ("max", "<=1/3", 1 / 3), ("min", ">0.3333333333333333", 1 / 3)],
)
def test_a_value_within_rounding_of_a_threshold_is_judged_exactly(write, direction, limit, expected):
    goals = {"objectives": [(direction, "P=? [F s=1]")], "require": [f"P{limit} [F s=1]"]}
    front = synthesise(write("m.pm", THIRD_OR_QUARTER), ranges={"c": (0, 1)}, **goals)
    assert front.values.tolist() == [[pytest.approx(expected)]]


def test_a_deterministic_controller_whose_choices_change_later_visits_is_proven_by_the_milp(write, monkeypatch):
    """Branch and bound proves the same optimum, from many more controllers."""
    random, commands, costs = np.random.default_rng(1), [], {"r": [], "c": []}
    for stage, action in np.ndindex(30, 3):
        onward, back = min(30, stage + 1 + action), max(0, stage - random.integers(3))
        commands += [f"[] s={stage} & a=3 -> (a'=c{stage});"] * (action == 0)
        commands += [f"[] s={stage} & a={action} -> 0.7:(s'={onward}) & (a'=3) + 0.3:(s'={back}) & (a'=3);"]
        costs["r"].append(f"s={stage} & a={action} : {random.integers(1, 9) * (action + 1) ** 2};")
        costs["c"].append(f"s={stage} & a={action} : {random.integers(3, 9)};")
    constants = [f"evolve int c{stage} [0..2];" for stage in range(30)]
    rewards = [f'rewards "{name}" {" ".join(items)} endrewards' for name, items in costs.items()]
    text = " ".join(["dtmc", *constants, "module m s : [0..30]; a : [0..3] init 3;", *commands, "endmodule", *rewards])
    goals = {"objectives": [("min", 'R{"r"}=? [F s=30]')], "require": ['R{"c"}<=150 [F s=30]']}
    by_milp = synthesise(write("m.pm", text), **goals)
    monkeypatch.setattr(OccupancyMilp, "minimise", lambda *_: None)
    by_branching = synthesise(write("m.pm", text), **goals)
    assert by_milp.method == by_branching.method == "exact"
    assert by_milp.values == pytest.approx(by_branching.values, rel=1e-7)
    assert by_milp.evaluated < by_branching.evaluated
