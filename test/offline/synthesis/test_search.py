import csv
import functools
import itertools
import math
import subprocess
import sys

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from deepdecs import InputError, MismatchError, synthesise
from deepdecs.synthesis.evaluation.evaluator import Evaluator
from deepdecs.synthesis.evaluation.sparse import SparseSolver
from deepdecs.synthesis.results.indicators import hypervolume
from deepdecs.synthesis.results.pareto import pareto_rows
from deepdecs.synthesis.search import strategy
from support import CONFIG
from support.command import deepdecs
from support.models import DRIVER_GOALS, RETRY, ROBOT_CONSTANTS, ROBOT_GOALS, ROBOT_MODEL, robot_by_hand

CHOICE = """dtmc
{declarations}
module m
  s : [0..4];
  [] s=0 -> {a}:(s'=1) + {b}:(s'=2) + {c}:(s'=3);
  [] s>0 -> (s'=4);
endmodule
rewards "cost" s=1 : 4; s=2 : 1; endrewards
rewards "gain" s=1 : 3; s=2 : 2; endrewards
"""
TRADE = [("min", 'R{"cost"}=? [F s=4]'), ("max", 'R{"gain"}=? [F s=4]')]
#: Two components, a controller that reads one of them and its own last choice, and a mixed decision.
RICH = """dtmc
const int a1; const int a2; const double p1; const double p2;
module Tank level : [0..1]; [step] t=1 -> 0.5:(level'=c=2 ? 0 : 1) + 0.5:true; endmodule
module Valve open : bool; [step] t=1 -> (open'=alarm); endmodule
module EnvironmentMonitor k : [1..2]; [sense] t=2 -> 0.7:(k'=1) + 0.3:(k'=2); endmodule
module Controller
  c : [0..2]; alarm : bool;
  [act] t=3 & level=0 & !alarm -> (c'= k=1 ? a1 : a2);
  [act] t=3 & level=0 & alarm -> (c'=0) & (alarm'=false);
  [act] t=3 & level=1 & k=1 -> p1:(c'=2) & (alarm'=true) + (1-p1):(c'=0);
  [act] t=3 & level=1 & k=2 -> p2:(c'=2) & (alarm'=true) + (1-p2):(c'=0);
endmodule
module Turn t : [1..3]; [step] true -> (t'=2); [sense] true -> (t'=3); [act] true -> (t'=1); endmodule
rewards "risk" level=1 & k=2 & !open : 1; endrewards
rewards "effort" [step] true : c; endrewards
"""


def same_points(found, expected):
    found, expected = (np.array(sorted(map(tuple, points))) for points in (found, expected))
    return found.shape == expected.shape and np.allclose(found, expected, rtol=1e-6, atol=0)


def assert_is_reference(front, shared, name, reference, volume):
    expected = np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",", skiprows=1)[:, :2]
    assert same_points(front.values, expected)
    assert hypervolume(front, reference) == pytest.approx(volume, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "matrices", "volume"),
    [
        ("perfect", None, 0.846389),
        ("none", "conf_no_verif.txt", 0.645730),
        ("gloro", "conf_v1.txt", 0.676021),
        ("confidence", "conf_v2.txt", 0.687431),
        ("both", "conf_v1_v2.txt", 0.692193),
    ],
)
def test_the_robots_reference_fronts(shared, write, name, matrices, volume):
    folder = shared / "data" / "robot"
    path = matrices and write("m.txt", (folder / matrices).read_text().replace("6721 6484", "6484 6721"))
    front = synthesise(folder / "model_perfect_perception.pm", matrices=path, grid=0.1, **ROBOT_GOALS)
    assert front.method == "exact on the grid"
    assert_is_reference(front, shared, f"robot_{name}", (0.75, 15), volume)


@pytest.mark.parametrize(
    ("name", "matrices", "volume"),
    [
        ("perfect", None, 561327.0),
        ("none", "conf_no_verif.txt", 491893.6),
        ("v1", "conf_v1.txt", 502221.0),
        ("v2", "conf_v2.txt", 520410.2),
        ("both", "conf_v1_v2.txt", 521484.3),
    ],
)
def test_the_drivers_reference_fronts(shared, name, matrices, volume):
    path = matrices and shared / "data" / "driver" / matrices
    front = synthesise(CONFIG / "driver" / "model.pm", matrices=path, budget=900, **DRIVER_GOALS)
    assert front.method == "exact"
    assert_is_reference(front, shared, f"driver_{name}", (100, 6000), volume)


def test_screening_by_the_first_steps_keeps_the_drivers_reference_front(shared, monkeypatch):
    solved, solve = [], SparseSolver.__call__
    monkeypatch.setattr(strategy, "CIRCUIT_LIMIT", 0)
    monkeypatch.setattr(strategy, "Evaluator", functools.partial(Evaluator, circuit_limit=0))
    monkeypatch.setattr(
        SparseSolver, "__call__", lambda self, columns: solved.append(columns.shape[1]) or solve(self, columns)
    )
    matrices = shared / "data" / "driver" / "conf_v2.txt"
    front = synthesise(CONFIG / "driver" / "model.pm", matrices=matrices, budget=900, **DRIVER_GOALS)
    assert (front.method, front.evaluated) == ("exact", 8**6)
    assert_is_reference(front, shared, "driver_v2", (100, 6000), 520410.2)
    assert sum(solved) < 8**6 / 4


def test_a_parameter_stays_in_its_range_where_its_sum_allows_more(write):
    text = CHOICE.format(declarations="const double a; const double b;", a="a/2", b="b/2", c="(1-a/2-b/2)")
    front = synthesise(write("m.pm", text), objectives=TRADE[1:], grid=0.5)
    assert front.controllers == [{"a": 1, "b": 1}]


@given(arrays(float, st.tuples(st.integers(1, 60), st.integers(2, 4)), elements=st.integers(-3, 3)))
def test_dominance_agrees_with_moocore(costs):
    assert sorted(costs[pareto_rows(costs)].tolist()) == sorted(moocore.filter_dominated(costs).tolist())


def test_the_robots_front_is_that_of_its_formulas(write):
    front = synthesise(
        ROBOT_MODEL, matrices=write("m.txt", "80 20\n10 40"), constants=ROBOT_CONSTANTS, grid=0.25, **ROBOT_GOALS
    )
    grid = itertools.product(np.linspace(0, 1, 5), repeat=2)
    points = np.array([robot_by_hand(0.8 * a + 0.2 * b, 0.2 * a + 0.8 * b) for a, b in grid])
    assert same_points(front.values, moocore.filter_dominated(points, maximise=[True, False]))


@pytest.mark.parametrize(
    "parts",
    [
        {"declarations": "const double a; const double b; const double c;", "a": "a", "b": "b", "c": "c"},
        {"declarations": "const double a; const double b;", "a": "a", "b": "b", "c": "(1-a-b)"},
        {"declarations": "evolve distribution d [3];", "a": "d", "b": "d", "c": "d"},
    ],
    ids=["three", "remainder", "evolve"],
)
def test_a_choice_among_three_stays_a_distribution(write, parts):
    front = synthesise(write("m.pm", CHOICE.format(**parts)), objectives=TRADE, grid=0.5)
    assert front.evaluated == 6
    assert front.values.tolist() == [[0, 0], [0.5, 1], [1, 2], [2.5, 2.5], [4, 3]]


def test_a_nested_query_goes_to_storm_with_the_same_answer(write):
    model, options = write("m.pm", RICH), {"matrices": write("m.txt", "8 2\n1 9"), "grid": 1}
    effort = ("min", 'R{"effort"}=? [C<=30]')
    plain = synthesise(model, objectives=[("min", "P=? [F<=9 level=1 & k=2]"), effort], **options)
    nested = synthesise(model, objectives=[("min", "P=? [F<=9 P>=1 [F<=0 level=1 & k=2]]"), effort], **options)
    assert len(plain) > 1
    assert plain.rechecked == len(plain)
    assert same_points(plain.values, nested.values)


@pytest.mark.parametrize("count", [1, 3])
def test_one_objective_or_three(write, count):
    queries = ['R{"risk"}=? [C<=30]', 'R{"effort"}=? [C<=30]', "P=? [F<=12 alarm]"][:count]
    front = synthesise(write("m.pm", RICH), objectives=[("min", query) for query in queries], grid=0.5)
    assert front.values.shape[1] == count
    assert (len(front) == 1) == (count == 1)
    assert moocore.is_nondominated(front.values).all() if count > 1 else front.values[0, 0] > 0


def test_evochecker_files(write, tmp_path):
    text = CHOICE.format(declarations="evolve double a [0.2..0.6]; evolve int n [0..2];", a="a", b="n/5", c="1-a-n/5")
    goals = '//objective, max\nR{"gain"}=? [F s=4]\n\n//constraint, max, 2\nR{"cost"}=? [F s=4]\n'
    result = deepdecs(
        "synthesize", write("m.pm", text), "--properties", write("m.pctl", goals), "--grid", 0.1, "--out", tmp_path
    )
    assert "exact on the grid" in result.out
    header, row = csv.reader((tmp_path / "front.csv").open())
    assert header[1:] == ["a", "n"]
    assert list(map(float, row)) == pytest.approx([2.0, 0.4, 2])


def test_evolve_module_is_refused(write):
    with pytest.raises(InputError, match="line 2: `evolve module` is not supported"):
        synthesise(write("m.pm", "dtmc\nevolve module m s : bool; endmodule"), objectives=[("max", "P=? [F s]")])


def test_columns_follow_the_order_of_the_options(write, tmp_path):
    queries = ['R=? [F "goal"]', "P=? [X s=0]", "P=? [F<=2 s=1]"]
    options = ["--minimize", queries[0], "--maximise", queries[1], f"--minimise={queries[2]}"]
    assert deepdecs("synthesise", write("m.pm", RETRY), *options, "--grid", 0.5, "--out", tmp_path).code == 0
    header, *rows = csv.reader((tmp_path / "front.csv").open())
    assert header == [*queries, "x"]
    assert [list(map(float, row)) for row in rows] == [[1, 0, 1, 0], [2, 0.5, 0.75, 0.5], [math.inf, 1, 0, 1]]


def test_nothing_feasible_shows_the_failing_constraint_and_the_nearest_miss(write, tmp_path):
    goals = ["--require", 'R<=0.5 [F "goal"]', "--require", 'P>=1 [F "goal"]', "--grid", 0.1]
    result = deepdecs("synthesise", write("m.pm", RETRY), *goals, "--out", tmp_path / "out")
    assert result.code == 1
    assert 'R<=0.5 [F "goal"]: FAILS, at 1\n  P>=1 [F "goal"]: holds, at 1\n  with x=0' in result.err
    assert not (tmp_path / "out" / "front.csv").exists()


def test_parameters_of_an_outcome_that_never_occurs_drop_out(write, caplog):
    caplog.set_level("INFO", "deepdecs")
    matrices = write("m.txt", "0 0\n0 0\n80 20\n10 40")
    front = synthesise(ROBOT_MODEL, matrices=matrices, constants=ROBOT_CONSTANTS, grid=0.5, **ROBOT_GOALS)
    assert (front.dropped, front.evaluated) == (["x1Verif0", "x2Verif0"], 9)
    assert "dropped from the search" in caplog.text


def test_off_the_grid_it_finds_the_optimum_and_repeats_with_its_seed(write):
    text = CHOICE.format(declarations="const double a;", a="a*(1-a)*(1-a)", b="0", c="1-a*(1-a)*(1-a)")
    first, second = (synthesise(write("m.pm", text), objectives=[("max", "P=? [X s=1]")], seed=3) for _ in range(2))
    assert first.method == "approximate"
    assert first.values[0, 0] == pytest.approx(4 / 27, rel=1e-8)
    assert first.controllers == second.controllers


def test_a_value_that_storm_contradicts_is_an_error(write, tmp_path, monkeypatch):
    right = Evaluator.values
    monkeypatch.setattr(Evaluator, "values", lambda self, columns: right(self, columns) * (1 + 1e-5))
    with pytest.raises(MismatchError, match="withheld"):
        synthesise(write("m.pm", RETRY), objectives=[("min", 'R=? [F "goal"]')], grid=0.5, out=tmp_path / "out")
    assert not (tmp_path / "out" / "front.csv").exists()


def test_a_tiny_search_loads_no_compiler_and_no_solver(write):
    matrices = write("m.txt", "80 20\n10 40")
    script = (
        "import sys, deepdecs; "
        f"front = deepdecs.synthesise({str(ROBOT_MODEL)!r}, matrices={str(matrices)!r}, "
        f"constants={ROBOT_CONSTANTS}, grid=0.5, **{ROBOT_GOALS}); print(front.evaluated, *sys.modules)"
    )
    evaluated, *loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert evaluated == "9"
    assert not {"numba", "llvmlite", "scipy", "highspy", "pymoo"} & set(loaded)


def test_a_fault_of_the_model_stops_the_search(write):
    with pytest.raises(InputError, match="line 5 takes `s` to 2"):
        synthesise(write("m.pm", RETRY.replace("s'=1", "s'=s+2")), objectives=[("max", "P=? [X s=0]")], grid=0.5)
